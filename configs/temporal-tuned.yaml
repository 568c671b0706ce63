# Trains the shipped network from nothing, and leaves its judge. --data takes videos and photos.
version: 1
filter: temporal
# The shots go round these, so coarse quantizers get the most.
damage:
  - mpeg4:6-13
  - h264:31-39
  - mpeg2video:8-16
  - mpeg4:14-31
  - hevc:28-44
  - mpeg2video:1-7
  - h264:36-48
  - mpeg4:8-22
  - mpeg2video:12-31
  - h264:16-31
  - mpeg4:1-6
  - h264:33-41
  - vp9:15-60
  - h264:34-40
  - mpeg4:9-24
drawn: 0.04
loss: mse
balance: true
optimizer: muon
bfloat16: true
batch: 16
crop: 64
validation_images: 2
validations: 10
lr: 0.002
steps: 32000
options:
  levels: [[32, 2, 1, 3], [48, 1, 1, 3], [64, 1, 0, 3]]
