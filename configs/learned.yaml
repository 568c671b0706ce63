# Fine-tunes a shipped network: fast, or with --preset best the large one.
version: 1
filter: learned
quality: [10, 30, 50, 75, 90]
between: true
loss: mse
balance: true
optimizer: muon
bfloat16: true
batch: 12
crop: 64
steps: 300
lr: 0.0002
validations: 4
validation_size: 256
