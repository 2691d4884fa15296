"""ASTRA's, algotom's, MBIRJAX's and RTK's CPU code, in our coordinates."""

import time

import numpy as np


def astra_operator(geometry, grid):
    import astra

    angles, pitch = np.radians(geometry.angles_deg), geometry.detector_pitch
    volume = astra.create_vol_geom(grid.size, grid.size, *[-grid.radius, grid.radius] * 2)
    if geometry.is_parallel:
        kind, rays = "linear", astra.create_proj_geom("parallel", pitch, geometry.columns, angles)
    else:
        distances = geometry.source_to_axis, geometry.source_to_detector - geometry.source_to_axis
        kind, rays = "line_fanflat", astra.create_proj_geom("fanflat", pitch, geometry.columns, angles, *distances)
    return astra.OpTomo(astra.create_projector(kind, rays, volume))


def astra_fbp(sinogram, geometry, grid):
    return astra_operator(geometry, grid).reconstruct("FBP", sinogram)


def algotom_fbp(sinogram, geometry):
    """Its direct Fourier inversion, for a parallel beam and one pixel a column."""
    from algotom.rec.reconstruction import dfi_reconstruction

    angles = np.radians(geometry.angles_deg)
    image = dfi_reconstruction(sinogram, float(geometry.axis_column), angles, filter_name=None, apply_log=False)
    return image / geometry.detector_pitch


def mbirjax_model(geometry, grid):
    """Its cone beam, with a voxel for each cell. Its volumes are (y, x, slice), and are masked to a cylinder."""
    import mbirjax

    distances = (length / geometry.detector_pitch for length in (geometry.source_to_detector, geometry.source_to_axis))
    model = mbirjax.ConeBeamModel(geometry.shape, np.radians(geometry.angles_deg), *map(float, distances))
    model.set_params(recon_shape=(grid.size, grid.size, grid.slices), verbose=0)
    return model


def rtk_fdk(sinogram, geometry, grid):
    """RTK's axis is y, and its x and z are our x and -y."""
    import itk
    from itk import RTK as rtk

    orbit = rtk.ThreeDCircularProjectionGeometry.New()
    for angle in geometry.angles_deg:
        orbit.AddProjection(float(geometry.source_to_axis), float(geometry.source_to_detector), float(angle))
    pitch = float(geometry.detector_pitch)
    frames = itk.image_from_array(np.ascontiguousarray(sinogram[:, ::-1]))
    frames.SetSpacing([pitch, pitch, 1])
    frames.SetOrigin([-geometry.axis_column * pitch, -geometry.mid_row * pitch, 0])
    volume = itk.image_from_array(np.zeros(grid.shape, np.float32))
    volume.SetSpacing([grid.pixel_size] * 3)
    volume.SetOrigin([float(grid.x()[0, 0])] * 3)
    fdk = rtk.FDKConeBeamReconstructionFilter[itk.Image[itk.F, 3]].New()
    fdk.SetInput(0, volume)
    fdk.SetInput(1, frames)
    fdk.SetGeometry(orbit)
    start = time.perf_counter()
    fdk.Update()
    return time.perf_counter() - start, itk.array_from_image(fdk.GetOutput()).transpose(1, 0, 2)[::-1]
