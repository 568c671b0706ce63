# For evaluate: the bilateral filter against the block Wiener filter.
version: 1
filter: [bilateral, wiener]
preset: [handcrafted, tuned]
quality: [10, 30, 50]
metrics: [psnr, ssim, ms_ssim]
