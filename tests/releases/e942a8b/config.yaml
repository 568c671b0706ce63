batch: 2
crop: 16
data:
- images
filter: bilateral
options:
  radius: 3
quality:
- 10
- 50
steps: 4
validations: 2
version: 1
