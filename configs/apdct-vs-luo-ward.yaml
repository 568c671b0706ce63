# For evaluate: APDCT against Luo–Ward, with Annex K's tables times k.
version: 1
filter: [luo-ward, apdct]
preset: [handcrafted, tuned]
multiplier: [1, 2, 3, 4, 5, 6, 7, 8]
metrics: [psnr, ssim, mdc]
