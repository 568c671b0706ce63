# Trains the preset "webp", from "tuned". The other keys come from blind.yaml.
version: 1
filter: blind
preset: tuned
damage:
  - webp:0-20
  - webp:5-30
  - webp:5-45
  - webp:10-25
  - webp:10-35
  - webp:10-50
  - webp:15-25
  - webp:15-40
  - webp:20-60
  - webp:30-70
  - webp:40-80
  - webp:60-95
  - resize:0.6-0.9 webp:5-40
  - jpeg:70-95 crop:0-15,0-15 webp:10-80
  - jpeg:15-60 crop:0-15,0-15 webp:20-90
  # These keep it harmless on other pictures.
  - jpeg:20-100
  - noise:0
drawn: 0.06
colour: 0.4
batch: 8
crop: 96
patch: 192
validation_images: 10
validations: 8
lr: 0.002
steps: 22000
