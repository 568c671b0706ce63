# For evaluate: PSNR against PSNR-B for the baselines, over uniform steps.
version: 1
filter: ["lowpass:size=3", "lowpass:size=7", pocs, h264]
preset: [handcrafted]
step: [5, 10, 20, 30, 40, 80, 120, 160]
metrics: [psnr, psnr_b, ssim, mdd, mdi, mdc]
