damage:
- jpeg:20
data:
- images
filter:
- bilateral
- lowpass:size=5
step:
- 40
version: 1
