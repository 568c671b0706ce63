# Goes on with the preset "fast", and aims at the output of "best".
version: 1
filter: learned
preset: fast
teacher: best
quality: [5, 9, 11, 14, 20, 30, 45, 80, 92, 100]
between: true
subsampling: ["420", "420", "420", "420", "420", "420", "444", "444", "444", "422", "440", "411"]
other_tables: 0.12
drawn: 0.1
colour: 0.27
recolour: true
batch: 6
crop: 96
validation_images: 24
validation_size: 176
validations: 3
lr: 0.0015
steps: 13000
