# Learns the shape of the luma and chroma tables, over a range of bit rates.
version: 1
filter: jpeg
bpp: [0.5, 1.0]
batch: 4
crop: 176
steps: 250
lr: 0.03
validations: 5
validation_images: 8
