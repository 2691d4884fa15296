"""The materials in an image: their regions, their grey levels, and their shares of each pixel.

segmentation  `segment`, on which `auto`, `auto-tv`, the verdict and the metrics rest. Start here.
regions       Cuts an image at its edges
bands         An image as a sum of soft bands of grey
levels        Groups grey levels into materials; `find_materials` does so for the papers' methods, which need a count
shares        Thresholds and masks, and how much of each material every pixel holds
"""
