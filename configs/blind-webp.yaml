# Goes on with the shipped network, mostly on WebP. The other keys come from blind.yaml.
version: 1
filter: blind
preset: tuned
damage:
  - webp:0-45
  - jpeg:8-40 resize:0.6-0.95 jpeg:65-95
  - webp:5-35
  - jpeg:8-40 resize:1.05-1.6 jpeg:70-95
  - webp:10-30
  - jpeg:8-60 crop:0-15,0-15 resize:0.5-2.1
  - webp:10-60
  - jpeg:8-45 crop:0-15,0-15 jpeg:40-95
  - webp:12-28
  - jpeg:8-45 webp:60-95
  - webp:15-50
  - jpeg:3-70 crop:0-15,0-15
  - webp:5-25
  - jpeg:60-100
  - webp:15-35
  - jpeg:8-40 resize:1.1-1.7
  - webp:5-85 crop:0-15,0-15
  - jpeg:60-98 resize:0.5-1.8
  - webp:40-100
  - webp:5-60 resize:0.7-1.5 jpeg:75-98
  - noise:0
drawn: 0.07
colour: 0.6
validation_images: 16
validations: 1
lr: 0.001
steps: 9000
