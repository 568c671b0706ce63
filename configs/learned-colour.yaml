# Goes on with a preset's chroma network alone, on colour images.
version: 1
filter: learned
freeze: [luma]
# Subsampling is most of chroma's error at high qualities, so they get more than in luma's training.
quality: [5, 9, 12, 20, 45, 75, 88, 94, 98]
between: true
subsampling: ["420", "420", "420", "420", "420", "420", "420", "444", "444", "422"]
other_tables: 0.1
drawn: 0.1
colour: 1
recolour: true
batch: 12
crop: 64
validation_images: 10
validation_size: 96
validations: 2
lr: 0.0008
steps: 13000
