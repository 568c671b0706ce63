# Fine-tunes the shipped network. blind-tuned.yaml trains it from the start.
version: 1
filter: blind
damage:
  - jpeg:8-40 resize:0.6-0.95 jpeg:65-95
  - jpeg:10-50 resize:0.5-1
  - jpeg:8-40 resize:1.05-1.6 jpeg:70-95
  - jpeg:8-40 resize:1.1-1.7
  - jpeg:10-60 crop:0-15,0-15 resize:1.3-2.1
  - jpeg:15-80 resize:0.6-1.5 crop:0-15,0-15 jpeg:40-90
  - jpeg:8-45 crop:0-15,0-15 jpeg:40-95
  - jpeg:8-45 jpeg:45-95
  - jpeg:8-45 webp:60-95
  - jpeg:10-60 resize:0.6-1.6 webp:60-95
  # WebP hides its blocks, and takes the network longest to learn.
  - webp:0-45
  - webp:5-35
  - webp:10-30
  - webp:10-60
  - webp:5-40 crop:0-15,0-15
  - webp:5-85 crop:0-15,0-15
  - webp:5-60 resize:0.7-1.5 jpeg:75-98
  - jpeg:3-70 crop:0-15,0-15
  - jpeg:60-100
  - jpeg:60-98 resize:0.5-1.8
  - webp:60-100
  # No damage: such pictures must stay as they are.
  - resize:0.6-1.8
  - noise:0
subsampling: ["420", "420", "420", "420", "420", "444"]
drawn: 0.1
colour: 0.55
recolour: true
loss: mse
balance: true
optimizer: muon
bfloat16: true
batch: 10
crop: 80
patch: 160
validation_images: 10
validation_size: 176
validations: 3
lr: 0.0002
steps: 300
