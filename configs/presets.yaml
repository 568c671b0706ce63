# How the shipped presets of the classical filters are fitted; it overrides each filter's own file.
version: 1
quality: [5, 10, 20, 35, 60, 80, 90, 95]
between: true
colour: 0.6
loss: mse
balance: true
batch: 7
crop: 176
steps: 700
validations: 3
validation_images: 16
validation_size: 176
