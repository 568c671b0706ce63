# Trains the preset "fast" from nothing.
version: 1
filter: learned
# Training draws evenly from the intervals between these, so low qualities get the most.
quality: [5, 9, 11, 14, 20, 30, 45, 80, 100]
between: true
subsampling: ["420", "420", "420", "420", "420", "420", "444", "444", "422", "440", "411"]
other_tables: 0.15
drawn: 0.05
colour: 0.35
recolour: true
loss: mse
balance: true
optimizer: muon
bfloat16: true
batch: 12
crop: 64
validation_images: 24
validation_size: 176
validations: 12
lr: 0.003
steps: 18000
options:
  luma: {stages: 1, levels: [[32, 2, 1, 3], [48, 1, 0, 3], [128, 0, 0, 1]]}
  chroma: {stages: 1, levels: [[48, 1, 1, 3], [64, 1, 0, 3]]}
