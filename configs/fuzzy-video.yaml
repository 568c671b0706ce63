# Fits the fuzzy filter after a video codec. Photos in --data count as pans over them.
version: 1
filter: fuzzy
qp: [10, 15, 20]
batch: 8
crop: 144
steps: 400
lr: 0.05
validations: 4
validation_images: 8
