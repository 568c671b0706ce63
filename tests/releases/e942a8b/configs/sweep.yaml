data:
- images
filter: bilateral
parameters:
  sigma_range:
  - 10
  - 20
quality:
- 10
version: 1
