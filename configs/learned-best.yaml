# Trains the preset "best" from nothing.
version: 1
filter: learned
# Training draws evenly from the intervals between these, so low qualities get the most.
quality: [5, 8, 10, 12, 15, 20, 30, 45, 85, 100]
between: true
subsampling: ["420", "420", "420", "420", "420", "444", "444", "444", "422", "440", "411"]
other_tables: 0.15
drawn: 0.07
colour: 0.3
recolour: true
loss: mse
balance: true
optimizer: muon
bfloat16: true
batch: 24
crop: 64
validation_images: 24
validation_size: 176
validations: 20
lr: 0.002
steps: 19000
options:
  luma: {stages: 4, levels: [[48, 1, 1, 3], [64, 1, 0, 3], [128, 0, 0, 1]]}
  chroma: {stages: 2, levels: [[64, 1, 1, 3], [96, 1, 0, 3]]}
