# For evaluate: every filter, as docs/results.md shows them.
version: 1
preset: [handcrafted, tuned]
quality: [10, 30, 50, 75, 90]
metrics: [psnr]
