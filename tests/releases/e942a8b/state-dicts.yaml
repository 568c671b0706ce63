blind:
  chroma:
  - &id001 [4, 1, 0, 3]
  fade: 40.0
  luma:
  - *id001
  - *id001
learned:
  chroma: &id002
    levels:
    - *id001
    stages: 1
  deband: true
  defringe: true
  fade: 2.8
  luma: *id002
temporal:
  levels:
  - &id003 [2, 1, 0, 3]
  - *id003
  - *id003
