"""Materials by the names that laboratories use. Densities are usual ones, in g/cm^3; a real sample's may differ by 2%.

A composition is a formula, or shares of the mass as in "Al=90+Si=10". Alloys have the middle of their standard's range,
less the elements under about 0.2%. Tissues are those of ICRU Report 44.
"""

from typing import NamedTuple


class Substance(NamedTuple):
    composition: str
    density: float | None  # None if there is no usual one


_POLYMERS = {
    "polyethylene, PE": Substance("C2H4", 0.94),
    "HDPE, PE-HD": Substance("C2H4", 0.955),
    "LDPE, PE-LD": Substance("C2H4", 0.92),
    "UHMWPE": Substance("C2H4", 0.935),
    "PP": Substance("C3H6", 0.905),
    "polystyrene, PS": Substance("C8H8", 1.05),
    "PC": Substance("C16H14O3", 1.20),
    "PVC": Substance("C2H3Cl", 1.40),
    "acrylic, perspex, plexiglas": Substance("C5H8O2", 1.18),
    "nylon, PA6, PA66": Substance("C6H11NO", 1.14),
    "PA11": Substance("C11H21NO", 1.04),
    "PA12": Substance("C12H23NO", 1.01),
    "PET": Substance("C10H8O4", 1.38),
    "PBT": Substance("C12H12O4", 1.31),
    "PLA": Substance("C3H4O2", 1.24),
    "POM, acetal, delrin": Substance("CH2O", 1.41),
    "PTFE": Substance("C2F4", 2.2),
    "PVDF": Substance("C2H2F2", 1.78),
    "PPS": Substance("C6H4S", 1.35),
    "PSU": Substance("C27H22O4S", 1.24),
    "PEI, ultem": Substance("C37H24N2O6", 1.27),
    "PI": Substance("C22H10N2O5", 1.42),
    "ABS": Substance("C15H17N", 1.05),
    "epoxy": Substance("C21H24O4", 1.16),
    "silicone, PDMS": Substance("C2H6OSi", 0.97),
}
_METALS = {
    "aluminium": Substance("Al", 2.699),
    "steel": Substance("Fe", 7.85),
    "AlSi10Mg": Substance("Al=89.65+Si=10+Mg=0.35", 2.67),
    "AlSi7Mg, A356": Substance("Al=92.65+Si=7+Mg=0.35", 2.68),
    "AlSi12": Substance("Al=88+Si=12", 2.66),
    "AlSi9Cu3": Substance("Al=86.3+Si=9.5+Cu=3+Fe=0.9+Mg=0.3", 2.75),
    "AlMg3, 5754": Substance("Al=96.9+Mg=3.1", 2.67),
    "2024": Substance("Al=93.5+Cu=4.4+Mg=1.5+Mn=0.6", 2.78),
    "6061": Substance("Al=97.92+Mg=1+Si=0.6+Cu=0.28+Cr=0.2", 2.70),
    "6082": Substance("Al=97.4+Si=1+Mg=0.9+Mn=0.7", 2.70),
    "7075": Substance("Al=90.07+Zn=5.6+Mg=2.5+Cu=1.6+Cr=0.23", 2.81),
    "AZ31": Substance("Mg=96+Al=3+Zn=1", 1.77),
    "AZ91": Substance("Mg=90.3+Al=9+Zn=0.7", 1.81),
    "Ti6Al4V, TiAl6V4, Ti64": Substance("Ti=90+Al=6+V=4", 4.43),
    "304, 304L, 1.4301": Substance("Fe=70.5+Cr=18.5+Ni=9+Mn=1.5+Si=0.5", 7.9),
    "316, 316L, 1.4404": Substance("Fe=66.5+Cr=17+Ni=12+Mo=2.5+Mn=1.5+Si=0.5", 8.0),
    "17-4PH": Substance("Fe=75.45+Cr=16.25+Ni=4+Cu=4+Nb=0.3", 7.8),
    "cast iron": Substance("Fe=93.9+C=3.4+Si=2.2+Mn=0.5", 7.2),
    "Inconel 625, IN625": Substance("Ni=63.35+Cr=21.5+Mo=9+Nb=3.65+Fe=2.5", 8.44),
    "Inconel 718, IN718": Substance("Ni=52.5+Cr=19+Fe=18.9+Nb=5.1+Mo=3.05+Ti=0.9+Al=0.55", 8.19),
    "CoCrMo": Substance("Co=65.5+Cr=28.5+Mo=6", 8.3),
    "brass, CuZn37": Substance("Cu=63+Zn=37", 8.44),
    "CuZn39Pb3": Substance("Cu=58+Zn=39+Pb=3", 8.46),
    "bronze, CuSn8": Substance("Cu=92+Sn=8", 8.8),
    "Sn63Pb37": Substance("Sn=63+Pb=37", 8.4),
    "SAC305": Substance("Sn=96.5+Ag=3+Cu=0.5", 7.38),
}
_MINERALS = {
    "graphite": Substance("C", None),  # from 1.7 as moulded rod to 2.26 as a crystal
    "diamond": Substance("C", 3.52),
    "alumina": Substance("Al2O3", 3.95),
    "zirconia": Substance("ZrO2=94.8+Y2O3=5.2", 6.05),
    "silicon carbide": Substance("SiC", 3.21),
    "soda-lime glass": Substance("SiO2=73+Na2O=14+CaO=9+MgO=4", 2.5),
    "borosilicate glass": Substance("SiO2=81+B2O3=13+Na2O=4+Al2O3=2", 2.23),
    "calcite": Substance("CaCO3", 2.71),
    "aragonite": Substance("CaCO3", 2.93),
    "dolomite": Substance("CaMgC2O6", 2.85),
    "gypsum": Substance("CaSO6H4", 2.32),
    "barite, baryte": Substance("BaSO4", 4.48),
    "halite": Substance("NaCl", 2.165),
    "pyrite": Substance("FeS2", 5.01),
    "hematite, haematite": Substance("Fe2O3", 5.26),
    "magnetite": Substance("Fe3O4", 5.17),
    "albite": Substance("NaAlSi3O8", 2.62),
    "orthoclase": Substance("KAlSi3O8", 2.56),
    "kaolinite": Substance("Al2Si2O9H4", 2.6),
    "hydroxyapatite": Substance("Ca5P3O13H", 3.16),
}
_TISSUES = {
    "soft tissue": Substance("H=10.2+C=14.3+N=3.4+O=70.8+Na=0.2+P=0.3+S=0.3+Cl=0.2+K=0.3", 1.06),
    "muscle": Substance("H=10.2+C=14.3+N=3.4+O=71+Na=0.1+P=0.2+S=0.3+Cl=0.1+K=0.4", 1.05),
    "adipose, fat": Substance("H=11.4+C=59.8+N=0.7+O=27.8+Na=0.1+S=0.1+Cl=0.1", 0.95),
    "blood": Substance("H=10.2+C=11+N=3.3+O=74.5+Na=0.1+P=0.1+S=0.2+Cl=0.3+K=0.2+Fe=0.1", 1.06),
    "brain": Substance("H=10.7+C=14.5+N=2.2+O=71.2+Na=0.2+P=0.4+S=0.2+Cl=0.3+K=0.3", 1.04),
    "bone, cortical bone": Substance("H=3.4+C=15.5+N=4.2+O=43.5+Na=0.1+Mg=0.2+P=10.3+S=0.3+Ca=22.5", 1.92),
}


def simplified(name: str) -> str:
    """The same for "Ti-6Al-4V" and "ti6al4v"."""
    return "".join(name.lower().replace("-", " ").split())


SUBSTANCES = {
    simplified(name): substance
    for names, substance in (_POLYMERS | _METALS | _MINERALS | _TISSUES).items()
    for name in names.split(",")
}

# Names of whole families, with some of their members.
FAMILIES = {
    "pa": "PA6, PA66 or PA12",
    "polyamide": "PA6, PA66 or PA12",
    "plastic": "PP, PE, ABS, PC or POM",
    "glass": "soda-lime glass, borosilicate glass or silica",
    "stainless": "304, 316L or 17-4PH",
    "stainlesssteel": "304, 316L or 17-4PH",
    "inconel": "Inconel 625 or Inconel 718",
    "solder": "SAC305 or Sn63Pb37",
    "feldspar": "albite or orthoclase",
    "tissue": "soft tissue, muscle or adipose",
}
