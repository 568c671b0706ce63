commands:
  benchmark:
    --device: []
    --help: []
    --only: [bilateral, blind, compiling, compress, filters, jpeg, learned, losses, operations, restore, scaling, ssimulacra2, start, video]
    --page: []
    --threads: []
    -h: []
  compress:
    --bpp: []
    --help: []
    --indices: [optimized, rounded]
    --k0: []
    --loss: [ms-ssim, psnr, ssimulacra2]
    --max-bytes: []
    --max-megapixels: []
    --metadata: []
    --no-metadata: []
    --no-overwrite: []
    --no-progressive: []
    --output: []
    --overwrite: []
    --prefilter: [anisotropic, curvature, isotropic, linear]
    --progressive: []
    --quality: []
    --scale: []
    --score: []
    --subsampling: []
    --tables: []
    -h: []
    -o: []
  evaluate:
    --bpp: []
    --codec: []
    --config: []
    --damage: []
    --damaged: []
    --data: []
    --device: []
    --filter: []
    --help: []
    --k0: []
    --logdir: []
    --loss: []
    --metrics: []
    --multiplier: []
    --no-project: []
    --page: []
    --prefilter: []
    --preset: []
    --project: []
    --qp: []
    --quality: []
    --seed: []
    --set: []
    --size: []
    --step: []
    --subsampling: []
    -h: []
  info:
    --help: []
    --max-megapixels: []
    -h: []
  restore:
    --bfloat16: []
    --device: []
    --duration: []
    --filter: []
    --format: [jpeg, png, png16, tiff, webp]
    --help: []
    --max-megapixels: []
    --no-bfloat16: []
    --no-overwrite: []
    --no-salvage: []
    --output: []
    --overwrite: []
    --preset: []
    --qp: []
    --quality: []
    --salvage: []
    --size: []
    --start: []
    --strength: []
    --video-format: [avi, mkv, mov, mp4, y4m, yuv]
    -h: []
    -o: []
  study make:
    --help: []
    --no-overwrite: []
    --original: []
    --output: []
    --overwrite: []
    -h: []
    -o: []
  study score:
    --help: []
    --max-circular: []
    --output: []
    -h: []
    -o: []
  sweep:
    --codec: []
    --config: []
    --damage: []
    --damaged: []
    --data: []
    --device: []
    --filter: []
    --grid: []
    --help: []
    --logdir: []
    --loss: []
    --metrics: []
    --multiplier: []
    --no-project: []
    --preset: []
    --project: []
    --qp: []
    --quality: []
    --seed: []
    --set: []
    --size: []
    --step: []
    --subsampling: []
    -h: []
  tune:
    --balance: []
    --batch: []
    --before-jpeg: []
    --between: []
    --bfloat16: []
    --bpp: []
    --codec: []
    --colour: []
    --config: []
    --crop: []
    --damage: []
    --damaged: []
    --data: []
    --device: []
    --drawn: []
    --filter: []
    --freeze: []
    --help: []
    --logdir: []
    --loss: []
    --lr: []
    --no-balance: []
    --no-before-jpeg: []
    --no-between: []
    --no-bfloat16: []
    --no-project: []
    --no-ranges: []
    --no-recolour: []
    --no-resume: []
    --optimizer: [adam, muon]
    --other-tables: []
    --patch: []
    --post-filter: []
    --preset: []
    --project: []
    --qp: []
    --quality: []
    --ranges: []
    --recolour: []
    --resume: []
    --seed: []
    --set: []
    --size: []
    --smoothing: []
    --steps: []
    --subsampling: []
    --teacher: []
    --validation-images: []
    --validation-size: []
    --validations: []
    -h: []
names:
  APDCT:
    defaults: {ac_limit: null, blend: null, dc_limit: null, edges: both, fade: null, full_chroma: chroma, project: false, quality: null, smoothing: null, strength: 1.0, subsampling: '420', tables: null, texture_limit: null, value_range: null}
    positional: []
  APDCT.a: null
  APDCT.ac_limit: null
  APDCT.b: null
  APDCT.batches: null
  APDCT.blend: null
  APDCT.coded_channels:
    defaults: {coded: (required), surveys: null}
    positional: [coded, surveys]
  APDCT.correct:
    defaults: {grid: (required), pixels: (required), surveys: null}
    positional: [pixels, grid, surveys]
  APDCT.dc_limit: null
  APDCT.describe:
    defaults: {quality: null}
    positional: [quality]
  APDCT.edges: null
  APDCT.fade: null
  APDCT.filter_plane:
    defaults: {plane: (required)}
    positional: [plane]
  APDCT.filter_planes:
    defaults: {planes: (required)}
    positional: [planes]
  APDCT.forward:
    defaults: {quality: null, source: (required)}
    positional: [source, quality]
  APDCT.full_chroma: null
  APDCT.margin:
    defaults: {ratio: (required)}
    positional: [ratio]
  APDCT.needs_blocks: null
  APDCT.needs_table: null
  APDCT.notices: null
  APDCT.options: null
  APDCT.projection: null
  APDCT.quality: null
  APDCT.ratio: null
  APDCT.reach: null
  APDCT.reads_table: null
  APDCT.response: null
  APDCT.restore:
    defaults: {planes: (required), surveys: null}
    positional: [planes, surveys]
  APDCT.settings:
    defaults: {}
    positional: []
  APDCT.shown_options:
    defaults: {}
    positional: []
  APDCT.smoothing: null
  APDCT.strength: null
  APDCT.subsampling: null
  APDCT.survey:
    defaults: {plane: (required)}
    positional: [plane]
  APDCT.surveys: null
  APDCT.tables: null
  APDCT.texture_limit: null
  APDCT.value_range: null
  APDCT.values:
    defaults: {chroma: false, step: (required)}
    positional: [step, chroma]
  AdaptiveBilateral:
    defaults: {fade: null, project: false, quality: null, radius: 4, sigma_range: null, sigma_space: null, sigma_space_min: null, step_gain: null, step_limit: null, step_reach: null, strength: 1.0, subsampling: '420', tables: null, texture: null, value_range: null}
    positional: []
  AdaptiveBilateral.batches: null
  AdaptiveBilateral.coded_channels:
    defaults: {coded: (required), surveys: null}
    positional: [coded, surveys]
  AdaptiveBilateral.correct:
    defaults: {grid: (required), pixels: (required), surveys: null}
    positional: [pixels, grid, surveys]
  AdaptiveBilateral.describe:
    defaults: {quality: null}
    positional: [quality]
  AdaptiveBilateral.fade: null
  AdaptiveBilateral.filter_plane:
    defaults: {plane: (required)}
    positional: [plane]
  AdaptiveBilateral.filter_planes:
    defaults: {planes: (required)}
    positional: [planes]
  AdaptiveBilateral.forward:
    defaults: {quality: null, source: (required)}
    positional: [source, quality]
  AdaptiveBilateral.margin:
    defaults: {ratio: (required)}
    positional: [ratio]
  AdaptiveBilateral.needs_blocks: null
  AdaptiveBilateral.needs_table: null
  AdaptiveBilateral.notices: null
  AdaptiveBilateral.options: null
  AdaptiveBilateral.projection: null
  AdaptiveBilateral.quality: null
  AdaptiveBilateral.radius: null
  AdaptiveBilateral.ratio: null
  AdaptiveBilateral.reach: null
  AdaptiveBilateral.reads_table: null
  AdaptiveBilateral.restore:
    defaults: {planes: (required), surveys: null}
    positional: [planes, surveys]
  AdaptiveBilateral.settings:
    defaults: {}
    positional: []
  AdaptiveBilateral.shown_options:
    defaults: {}
    positional: []
  AdaptiveBilateral.sigma_range: null
  AdaptiveBilateral.sigma_space: null
  AdaptiveBilateral.sigma_space_min: null
  AdaptiveBilateral.step_gain: null
  AdaptiveBilateral.step_limit: null
  AdaptiveBilateral.step_reach: null
  AdaptiveBilateral.strength: null
  AdaptiveBilateral.subsampling: null
  AdaptiveBilateral.survey:
    defaults: {plane: (required)}
    positional: [plane]
  AdaptiveBilateral.surveys: null
  AdaptiveBilateral.tables: null
  AdaptiveBilateral.texture: null
  AdaptiveBilateral.value_range: null
  AdaptiveBilateral.values:
    defaults: {chroma: false, step: (required)}
    positional: [step, chroma]
  Bilateral:
    defaults: {fade: null, project: false, quality: null, radius: 4, sigma_range: null, sigma_space: null, strength: 1.0, subsampling: '420', tables: null, value_range: null}
    positional: []
  Bilateral.batches: null
  Bilateral.coded_channels:
    defaults: {coded: (required), surveys: null}
    positional: [coded, surveys]
  Bilateral.correct:
    defaults: {grid: (required), pixels: (required), surveys: null}
    positional: [pixels, grid, surveys]
  Bilateral.describe:
    defaults: {quality: null}
    positional: [quality]
  Bilateral.fade: null
  Bilateral.filter_plane:
    defaults: {plane: (required)}
    positional: [plane]
  Bilateral.filter_planes:
    defaults: {planes: (required)}
    positional: [planes]
  Bilateral.forward:
    defaults: {quality: null, source: (required)}
    positional: [source, quality]
  Bilateral.margin:
    defaults: {ratio: (required)}
    positional: [ratio]
  Bilateral.needs_blocks: null
  Bilateral.needs_table: null
  Bilateral.notices: null
  Bilateral.options: null
  Bilateral.projection: null
  Bilateral.quality: null
  Bilateral.radius: null
  Bilateral.ratio: null
  Bilateral.reach: null
  Bilateral.reads_table: null
  Bilateral.restore:
    defaults: {planes: (required), surveys: null}
    positional: [planes, surveys]
  Bilateral.settings:
    defaults: {}
    positional: []
  Bilateral.shown_options:
    defaults: {}
    positional: []
  Bilateral.sigma_range: null
  Bilateral.sigma_space: null
  Bilateral.strength: null
  Bilateral.subsampling: null
  Bilateral.survey:
    defaults: {plane: (required)}
    positional: [plane]
  Bilateral.surveys: null
  Bilateral.tables: null
  Bilateral.value_range: null
  Bilateral.values:
    defaults: {chroma: false, step: (required)}
    positional: [step, chroma]
  BlindDeblock:
    defaults: {chroma: null, fade: null, luma: null, project: false, quality: null, strength: 1.0, subsampling: '420', tables: null, value_range: null}
    positional: []
  BlindDeblock.batches: null
  BlindDeblock.chroma: null
  BlindDeblock.coded_channels:
    defaults: {coded: (required), surveys: null}
    positional: [coded, surveys]
  BlindDeblock.correct:
    defaults: {grid: (required), pixels: (required), surveys: null}
    positional: [pixels, grid, surveys]
  BlindDeblock.describe:
    defaults: {quality: null}
    positional: [quality]
  BlindDeblock.fade: null
  BlindDeblock.filter_plane:
    defaults: {plane: (required)}
    positional: [plane]
  BlindDeblock.filter_planes:
    defaults: {planes: (required)}
    positional: [planes]
  BlindDeblock.forward:
    defaults: {quality: null, source: (required)}
    positional: [source, quality]
  BlindDeblock.judge: null
  BlindDeblock.luma: null
  BlindDeblock.margin:
    defaults: {ratio: (required)}
    positional: [ratio]
  BlindDeblock.needs_blocks: null
  BlindDeblock.needs_table: null
  BlindDeblock.notices: null
  BlindDeblock.options: null
  BlindDeblock.projection: null
  BlindDeblock.quality: null
  BlindDeblock.ratio: null
  BlindDeblock.reach: null
  BlindDeblock.reads_table: null
  BlindDeblock.restore:
    defaults: {planes: (required), surveys: null}
    positional: [planes, surveys]
  BlindDeblock.settings:
    defaults: {}
    positional: []
  BlindDeblock.shown_options:
    defaults: {}
    positional: []
  BlindDeblock.strength: null
  BlindDeblock.subsampling: null
  BlindDeblock.survey:
    defaults: {plane: (required)}
    positional: [plane]
  BlindDeblock.surveys: null
  BlindDeblock.tables: null
  BlindDeblock.value_range: null
  BlindDeblock.values:
    defaults: {chroma: false, step: (required)}
    positional: [step, chroma]
  BlockDCT:
    defaults: {'**': null}
    positional: ['*']
  BlockDCT.forward:
    defaults: {planes: (required)}
    positional: [planes]
  BlockDCT.inverse:
    defaults: {coefficients: (required), size: null}
    positional: [coefficients, size]
  BlockWiener:
    defaults: {apply_to: decoded, fade: null, floor: null, grids: 32, kappa: null, project: false, quality: null, stages: 2, step: null, strength: 1.0, subsampling: '420', tables: null, value_range: null}
    positional: []
  BlockWiener.apply_to: null
  BlockWiener.batches: null
  BlockWiener.coded_channels:
    defaults: {coded: (required), surveys: null}
    positional: [coded, surveys]
  BlockWiener.correct:
    defaults: {grid: (required), pixels: (required), surveys: null}
    positional: [pixels, grid, surveys]
  BlockWiener.describe:
    defaults: {quality: null}
    positional: [quality]
  BlockWiener.fade: null
  BlockWiener.filter_plane:
    defaults: {plane: (required)}
    positional: [plane]
  BlockWiener.filter_planes:
    defaults: {planes: (required)}
    positional: [planes]
  BlockWiener.floor: null
  BlockWiener.floor_shape: null
  BlockWiener.forward:
    defaults: {quality: null, source: (required)}
    positional: [source, quality]
  BlockWiener.grids: null
  BlockWiener.kappa: null
  BlockWiener.kappa_shape: null
  BlockWiener.margin:
    defaults: {ratio: (required)}
    positional: [ratio]
  BlockWiener.needs_blocks: null
  BlockWiener.needs_table: null
  BlockWiener.notices: null
  BlockWiener.options: null
  BlockWiener.pilot_share: null
  BlockWiener.projection: null
  BlockWiener.quality: null
  BlockWiener.ratio: null
  BlockWiener.reach: null
  BlockWiener.reads_table: null
  BlockWiener.restore:
    defaults: {planes: (required), surveys: null}
    positional: [planes, surveys]
  BlockWiener.settings:
    defaults: {}
    positional: []
  BlockWiener.shown_options:
    defaults: {}
    positional: []
  BlockWiener.stages: null
  BlockWiener.step: null
  BlockWiener.step_shape: null
  BlockWiener.strength: null
  BlockWiener.subsampling: null
  BlockWiener.survey:
    defaults: {plane: (required)}
    positional: [plane]
  BlockWiener.surveys: null
  BlockWiener.tables: null
  BlockWiener.value_range: null
  BlockWiener.values:
    defaults: {chroma: false, step: (required)}
    positional: [step, chroma]
  Chain:
    defaults: {fade: null, project: false, quality: null, strength: 1.0, subsampling: '420', tables: null, value_range: null}
    positional: ['*']
  Chain.batches: null
  Chain.coded_channels:
    defaults: {coded: (required), surveys: null}
    positional: [coded, surveys]
  Chain.correct:
    defaults: {grid: (required), pixels: (required), surveys: null}
    positional: [pixels, grid, surveys]
  Chain.describe:
    defaults: {quality: null}
    positional: [quality]
  Chain.fade: null
  Chain.filter_plane:
    defaults: {plane: (required)}
    positional: [plane]
  Chain.filter_planes:
    defaults: {planes: (required)}
    positional: [planes]
  Chain.filters: null
  Chain.forward:
    defaults: {quality: null, source: (required)}
    positional: [source, quality]
  Chain.margin:
    defaults: {ratio: (required)}
    positional: [ratio]
  Chain.members: null
  Chain.needs_blocks: null
  Chain.needs_table: null
  Chain.notices: null
  Chain.options: null
  Chain.projection: null
  Chain.quality: null
  Chain.ratio: null
  Chain.reach: null
  Chain.reads_table: null
  Chain.restore:
    defaults: {planes: (required), surveys: null}
    positional: [planes, surveys]
  Chain.settings:
    defaults: {}
    positional: []
  Chain.shown_options:
    defaults: {}
    positional: []
  Chain.strength: null
  Chain.subsampling: null
  Chain.survey:
    defaults: {plane: (required)}
    positional: [plane]
  Chain.surveys: null
  Chain.tables: null
  Chain.value_range: null
  Chain.values:
    defaults: {chroma: false, step: (required)}
    positional: [step, chroma]
  Coded:
    defaults: {colour: (required), dtype: torch.float32, indices: (required), precision: 8, sampling: (required), size: (required), tables: (required), unrounded: null, value_range: null}
    positional: [indices, tables, sampling, size, colour, dtype, precision, unrounded, value_range]
  Coded.bits:
    defaults: {optimize: false}
    positional: [optimize]
  Coded.channels:
    defaults: {}
    positional: []
  Coded.colour: null
  Coded.crop:
    defaults: {height: (required), left: (required), top: (required), width: (required)}
    positional: [top, left, height, width]
  Coded.decode:
    defaults: {}
    positional: []
  Coded.device: null
  Coded.dtype: null
  Coded.estimated_bits:
    defaults: {optimize: false}
    positional: [optimize]
  Coded.indices: null
  Coded.is_chroma:
    defaults: {plane: (required)}
    positional: [plane]
  Coded.middle: null
  Coded.planes:
    defaults: {}
    positional: []
  Coded.precision: null
  Coded.ratios: null
  Coded.sampling: null
  Coded.scans:
    defaults: {image: 0}
    positional: [image]
  Coded.size: null
  Coded.tables: null
  Coded.unit: null
  Coded.unrounded: null
  Coded.value_range: null
  Deblock:
    defaults: {'**': null, filter: learned, preset: tuned}
    positional: [filter, preset]
  Deblock.check_inputs:
    defaults: {flat_inputs: (required)}
    positional: [flat_inputs]
  Deblock.filter: null
  Deblock.forward:
    defaults: {}
    positional: ['*']
  Deblock.make_params:
    defaults: {flat_inputs: (required)}
    positional: [flat_inputs]
  Deblock.transform:
    defaults: {inpt: (required), params: (required)}
    positional: [inpt, params]
  Diffusion:
    defaults: {alpha: null, fade: null, gradient_sigma: 0.4, k: null, mode: isotropic, project: false, quality: null, steps: null, strength: 1.0, subsampling: '420', t: null, tables: null, value_range: null}
    positional: []
  Diffusion.alpha: null
  Diffusion.batches: null
  Diffusion.coded_channels:
    defaults: {coded: (required), surveys: null}
    positional: [coded, surveys]
  Diffusion.correct:
    defaults: {grid: (required), pixels: (required), surveys: null}
    positional: [pixels, grid, surveys]
  Diffusion.describe:
    defaults: {quality: null}
    positional: [quality]
  Diffusion.fade: null
  Diffusion.filter_plane:
    defaults: {plane: (required)}
    positional: [plane]
  Diffusion.filter_planes:
    defaults: {planes: (required)}
    positional: [planes]
  Diffusion.forward:
    defaults: {quality: null, source: (required)}
    positional: [source, quality]
  Diffusion.gradient_sigma: null
  Diffusion.k: null
  Diffusion.margin:
    defaults: {ratio: (required)}
    positional: [ratio]
  Diffusion.mode: null
  Diffusion.needs_blocks: null
  Diffusion.needs_table: null
  Diffusion.notices: null
  Diffusion.options: null
  Diffusion.projection: null
  Diffusion.quality: null
  Diffusion.ratio: null
  Diffusion.reach: null
  Diffusion.reads_table: null
  Diffusion.restore:
    defaults: {planes: (required), surveys: null}
    positional: [planes, surveys]
  Diffusion.settings:
    defaults: {}
    positional: []
  Diffusion.shown_options:
    defaults: {}
    positional: []
  Diffusion.steps: null
  Diffusion.strength: null
  Diffusion.subsampling: null
  Diffusion.survey:
    defaults: {plane: (required)}
    positional: [plane]
  Diffusion.surveys: null
  Diffusion.t: null
  Diffusion.tables: null
  Diffusion.value_range: null
  Diffusion.values:
    defaults: {chroma: false, step: (required)}
    positional: [step, chroma]
  Filter:
    defaults: {fade: null, project: false, quality: null, strength: 1.0, subsampling: '420', tables: null, value_range: null}
    positional: []
  Filter.batches: null
  Filter.coded_channels:
    defaults: {coded: (required), surveys: null}
    positional: [coded, surveys]
  Filter.correct:
    defaults: {grid: (required), pixels: (required), surveys: null}
    positional: [pixels, grid, surveys]
  Filter.describe:
    defaults: {quality: null}
    positional: [quality]
  Filter.fade: null
  Filter.filter_plane:
    defaults: {plane: (required)}
    positional: [plane]
  Filter.filter_planes:
    defaults: {planes: (required)}
    positional: [planes]
  Filter.forward:
    defaults: {quality: null, source: (required)}
    positional: [source, quality]
  Filter.margin:
    defaults: {ratio: (required)}
    positional: [ratio]
  Filter.needs_blocks: null
  Filter.needs_table: null
  Filter.notices: null
  Filter.options: null
  Filter.projection: null
  Filter.quality: null
  Filter.ratio: null
  Filter.reach: null
  Filter.reads_table: null
  Filter.restore:
    defaults: {planes: (required), surveys: null}
    positional: [planes, surveys]
  Filter.settings:
    defaults: {}
    positional: []
  Filter.shown_options:
    defaults: {}
    positional: []
  Filter.strength: null
  Filter.subsampling: null
  Filter.survey:
    defaults: {plane: (required)}
    positional: [plane]
  Filter.surveys: null
  Filter.tables: null
  Filter.value_range: null
  Filter.values:
    defaults: {chroma: false, step: (required)}
    positional: [step, chroma]
  Fuzzy:
    defaults: {as_printed: false, deblock: true, dering: true, fade: null, project: false, qp: null, qp_share: null, quality: null, sigma: null, strength: 1.0, subsampling: '420', tables: null, value_range: null}
    positional: []
  Fuzzy.as_printed: null
  Fuzzy.batches: null
  Fuzzy.coded_channels:
    defaults: {coded: (required), surveys: null}
    positional: [coded, surveys]
  Fuzzy.correct:
    defaults: {grid: (required), pixels: (required), surveys: null}
    positional: [pixels, grid, surveys]
  Fuzzy.deblock: null
  Fuzzy.deblock_blend: null
  Fuzzy.dering: null
  Fuzzy.dering_blend: null
  Fuzzy.describe:
    defaults: {quality: null}
    positional: [quality]
  Fuzzy.edge: null
  Fuzzy.fade: null
  Fuzzy.filter_plane:
    defaults: {plane: (required)}
    positional: [plane]
  Fuzzy.filter_planes:
    defaults: {planes: (required)}
    positional: [planes]
  Fuzzy.flat_count: null
  Fuzzy.flat_range: null
  Fuzzy.flat_step: null
  Fuzzy.forward:
    defaults: {quality: null, source: (required)}
    positional: [source, quality]
  Fuzzy.margin:
    defaults: {ratio: (required)}
    positional: [ratio]
  Fuzzy.needs_blocks: null
  Fuzzy.needs_table: null
  Fuzzy.notices: null
  Fuzzy.options: null
  Fuzzy.projection: null
  Fuzzy.qp: null
  Fuzzy.qp_map: null
  Fuzzy.qp_share: null
  Fuzzy.quality: null
  Fuzzy.ratio: null
  Fuzzy.reach: null
  Fuzzy.reads_table: null
  Fuzzy.restore:
    defaults: {planes: (required), surveys: null}
    positional: [planes, surveys]
  Fuzzy.settings:
    defaults: {}
    positional: []
  Fuzzy.shown_options:
    defaults: {}
    positional: []
  Fuzzy.sigma: null
  Fuzzy.strength: null
  Fuzzy.strong_limit: null
  Fuzzy.strong_sigma: null
  Fuzzy.subsampling: null
  Fuzzy.survey:
    defaults: {plane: (required)}
    positional: [plane]
  Fuzzy.surveys: null
  Fuzzy.tables: null
  Fuzzy.value_range: null
  Fuzzy.values:
    defaults: {chroma: false, step: (required)}
    positional: [step, chroma]
  Fuzzy.weak_gap: null
  Fuzzy.weak_limit: null
  Fuzzy.weak_sigma: null
  H264Deblock:
    defaults: {alpha: null, beta: null, blend: null, fade: null, grid: 8, project: false, qp: null, quality: null, strength: 1.0, strong: macroblock, subsampling: '420', tables: null, tc0: null, value_range: null}
    positional: []
  H264Deblock.alpha: null
  H264Deblock.batches: null
  H264Deblock.beta: null
  H264Deblock.blend: null
  H264Deblock.coded_channels:
    defaults: {coded: (required), surveys: null}
    positional: [coded, surveys]
  H264Deblock.correct:
    defaults: {grid: (required), pixels: (required), surveys: null}
    positional: [pixels, grid, surveys]
  H264Deblock.describe:
    defaults: {quality: null}
    positional: [quality]
  H264Deblock.fade: null
  H264Deblock.filter_plane:
    defaults: {plane: (required)}
    positional: [plane]
  H264Deblock.filter_planes:
    defaults: {planes: (required)}
    positional: [planes]
  H264Deblock.forward:
    defaults: {quality: null, source: (required)}
    positional: [source, quality]
  H264Deblock.grid: null
  H264Deblock.margin:
    defaults: {ratio: (required)}
    positional: [ratio]
  H264Deblock.needs_blocks: null
  H264Deblock.needs_table: null
  H264Deblock.notices: null
  H264Deblock.options: null
  H264Deblock.projection: null
  H264Deblock.quality: null
  H264Deblock.ratio: null
  H264Deblock.reach: null
  H264Deblock.reads_table: null
  H264Deblock.restore:
    defaults: {planes: (required), surveys: null}
    positional: [planes, surveys]
  H264Deblock.settings:
    defaults: {}
    positional: []
  H264Deblock.shown_options:
    defaults: {}
    positional: []
  H264Deblock.step: null
  H264Deblock.strength: null
  H264Deblock.strong: null
  H264Deblock.subsampling: null
  H264Deblock.survey:
    defaults: {plane: (required)}
    positional: [plane]
  H264Deblock.surveys: null
  H264Deblock.tables: null
  H264Deblock.tc0: null
  H264Deblock.value_range: null
  H264Deblock.values:
    defaults: {chroma: false, step: (required)}
    positional: [step, chroma]
  JPEG:
    defaults: {learnable: false, quality: null, rounding: straight-through, subsampling: '420', tables: null, value_range: null}
    positional: [quality, subsampling]
  JPEG.encode:
    defaults: {pixels: (required), quality: null}
    positional: [pixels, quality]
  JPEG.forward:
    defaults: {pixels: (required), quality: null}
    positional: [pixels, quality]
  JPEG.notices: null
  JPEG.quality: null
  JPEG.quantizer: null
  JPEG.ratio: null
  JPEG.rounding: null
  JPEG.subsampling: null
  JPEG.tables: null
  JPEG.value_range: null
  LearnedDeblock:
    defaults: {chroma: null, deband: null, defringe: null, fade: null, luma: null, project: false, quality: null, strength: 1.0, subsampling: '420', tables: null, value_range: null, views: 1}
    positional: []
  LearnedDeblock.batches: null
  LearnedDeblock.chroma: null
  LearnedDeblock.coded_channels:
    defaults: {coded: (required), surveys: null}
    positional: [coded, surveys]
  LearnedDeblock.correct:
    defaults: {grid: (required), pixels: (required), surveys: null}
    positional: [pixels, grid, surveys]
  LearnedDeblock.deband: null
  LearnedDeblock.debanding: null
  LearnedDeblock.defringe: null
  LearnedDeblock.describe:
    defaults: {quality: null}
    positional: [quality]
  LearnedDeblock.fade: null
  LearnedDeblock.filter_plane:
    defaults: {plane: (required)}
    positional: [plane]
  LearnedDeblock.filter_planes:
    defaults: {planes: (required)}
    positional: [planes]
  LearnedDeblock.forward:
    defaults: {quality: null, source: (required)}
    positional: [source, quality]
  LearnedDeblock.luma: null
  LearnedDeblock.margin:
    defaults: {ratio: (required)}
    positional: [ratio]
  LearnedDeblock.needs_blocks: null
  LearnedDeblock.needs_table: null
  LearnedDeblock.notices: null
  LearnedDeblock.options: null
  LearnedDeblock.projection: null
  LearnedDeblock.quality: null
  LearnedDeblock.ratio: null
  LearnedDeblock.reach: null
  LearnedDeblock.reads_table: null
  LearnedDeblock.restore:
    defaults: {planes: (required), surveys: null}
    positional: [planes, surveys]
  LearnedDeblock.settings:
    defaults: {}
    positional: []
  LearnedDeblock.shown_options:
    defaults: {}
    positional: []
  LearnedDeblock.strength: null
  LearnedDeblock.subsampling: null
  LearnedDeblock.survey:
    defaults: {plane: (required)}
    positional: [plane]
  LearnedDeblock.surveys: null
  LearnedDeblock.tables: null
  LearnedDeblock.value_range: null
  LearnedDeblock.values:
    defaults: {chroma: false, step: (required)}
    positional: [step, chroma]
  LearnedDeblock.views: null
  LowPass:
    defaults: {blend: null, fade: null, full_chroma: chroma, project: false, quality: null, size: 3, strength: 1.0, subsampling: '420', tables: null, value_range: null}
    positional: []
  LowPass.batches: null
  LowPass.blend: null
  LowPass.coded_channels:
    defaults: {coded: (required), surveys: null}
    positional: [coded, surveys]
  LowPass.correct:
    defaults: {grid: (required), pixels: (required), surveys: null}
    positional: [pixels, grid, surveys]
  LowPass.describe:
    defaults: {quality: null}
    positional: [quality]
  LowPass.fade: null
  LowPass.filter_plane:
    defaults: {plane: (required)}
    positional: [plane]
  LowPass.filter_planes:
    defaults: {planes: (required)}
    positional: [planes]
  LowPass.forward:
    defaults: {quality: null, source: (required)}
    positional: [source, quality]
  LowPass.full_chroma: null
  LowPass.margin:
    defaults: {ratio: (required)}
    positional: [ratio]
  LowPass.needs_blocks: null
  LowPass.needs_table: null
  LowPass.notices: null
  LowPass.options: null
  LowPass.projection: null
  LowPass.quality: null
  LowPass.ratio: null
  LowPass.reach: null
  LowPass.reads_table: null
  LowPass.restore:
    defaults: {planes: (required), surveys: null}
    positional: [planes, surveys]
  LowPass.settings:
    defaults: {}
    positional: []
  LowPass.shown_options:
    defaults: {}
    positional: []
  LowPass.size: null
  LowPass.strength: null
  LowPass.subsampling: null
  LowPass.survey:
    defaults: {plane: (required)}
    positional: [plane]
  LowPass.surveys: null
  LowPass.tables: null
  LowPass.taps: null
  LowPass.value_range: null
  LowPass.values:
    defaults: {chroma: false, step: (required)}
    positional: [step, chroma]
  LuoWard:
    defaults: {ac_limit: null, blend: null, dc_limit: null, edges: both, fade: null, full_chroma: chroma, project: false, quality: null, strength: 1.0, subsampling: '420', tables: null, texture_limit: null, value_range: null}
    positional: []
  LuoWard.a: null
  LuoWard.ac_limit: null
  LuoWard.b: null
  LuoWard.batches: null
  LuoWard.blend: null
  LuoWard.coded_channels:
    defaults: {coded: (required), surveys: null}
    positional: [coded, surveys]
  LuoWard.correct:
    defaults: {grid: (required), pixels: (required), surveys: null}
    positional: [pixels, grid, surveys]
  LuoWard.dc_limit: null
  LuoWard.describe:
    defaults: {quality: null}
    positional: [quality]
  LuoWard.edges: null
  LuoWard.fade: null
  LuoWard.filter_plane:
    defaults: {plane: (required)}
    positional: [plane]
  LuoWard.filter_planes:
    defaults: {planes: (required)}
    positional: [planes]
  LuoWard.forward:
    defaults: {quality: null, source: (required)}
    positional: [source, quality]
  LuoWard.full_chroma: null
  LuoWard.margin:
    defaults: {ratio: (required)}
    positional: [ratio]
  LuoWard.needs_blocks: null
  LuoWard.needs_table: null
  LuoWard.notices: null
  LuoWard.options: null
  LuoWard.projection: null
  LuoWard.quality: null
  LuoWard.ratio: null
  LuoWard.reach: null
  LuoWard.reads_table: null
  LuoWard.restore:
    defaults: {planes: (required), surveys: null}
    positional: [planes, surveys]
  LuoWard.settings:
    defaults: {}
    positional: []
  LuoWard.shown_options:
    defaults: {}
    positional: []
  LuoWard.strength: null
  LuoWard.subsampling: null
  LuoWard.survey:
    defaults: {plane: (required)}
    positional: [plane]
  LuoWard.surveys: null
  LuoWard.tables: null
  LuoWard.texture_limit: null
  LuoWard.value_range: null
  LuoWard.values:
    defaults: {chroma: false, step: (required)}
    positional: [step, chroma]
  POCS:
    defaults: {blend: null, fade: null, full_chroma: chroma, iterations: 3, project: false, quality: null, size: 3, strength: 1.0, subsampling: '420', tables: null, value_range: null}
    positional: []
  POCS.batches: null
  POCS.blend: null
  POCS.cell: null
  POCS.coded_channels:
    defaults: {coded: (required), surveys: null}
    positional: [coded, surveys]
  POCS.correct:
    defaults: {grid: (required), pixels: (required), surveys: null}
    positional: [pixels, grid, surveys]
  POCS.describe:
    defaults: {quality: null}
    positional: [quality]
  POCS.fade: null
  POCS.filter_plane:
    defaults: {plane: (required)}
    positional: [plane]
  POCS.filter_planes:
    defaults: {planes: (required)}
    positional: [planes]
  POCS.forward:
    defaults: {quality: null, source: (required)}
    positional: [source, quality]
  POCS.full_chroma: null
  POCS.iterations: null
  POCS.margin:
    defaults: {ratio: (required)}
    positional: [ratio]
  POCS.needs_blocks: null
  POCS.needs_table: null
  POCS.notices: null
  POCS.options: null
  POCS.projection: null
  POCS.quality: null
  POCS.ratio: null
  POCS.reach: null
  POCS.reads_table: null
  POCS.restore:
    defaults: {planes: (required), surveys: null}
    positional: [planes, surveys]
  POCS.settings:
    defaults: {}
    positional: []
  POCS.shown_options:
    defaults: {}
    positional: []
  POCS.size: null
  POCS.strength: null
  POCS.subsampling: null
  POCS.survey:
    defaults: {plane: (required)}
    positional: [plane]
  POCS.surveys: null
  POCS.tables: null
  POCS.taps: null
  POCS.value_range: null
  POCS.values:
    defaults: {chroma: false, step: (required)}
    positional: [step, chroma]
  Plane:
    defaults: {chroma: false, decoded: (required), detail: null, known: <factory>, middle: 128.0, pixels: (required), qp: null, ratio: '(1, 1)', share: null, statistics: <factory>, stored_indices: null, table: (required)}
    positional: [pixels, decoded, table, chroma, ratio, middle, stored_indices, detail, qp, statistics, share, known]
  Plane.chroma: null
  Plane.decoded: null
  Plane.detail: null
  Plane.indices:
    defaults: {}
    positional: []
  Plane.key:
    defaults: {setting: (required)}
    positional: [setting]
  Plane.known: null
  Plane.mean_step: null
  Plane.middle: null
  Plane.pixels: null
  Plane.qp: null
  Plane.ratio: null
  Plane.share: null
  Plane.statistics: null
  Plane.steps: null
  Plane.stored_indices: null
  Plane.strips:
    defaults: {margin: (required)}
    positional: [margin]
  Plane.table: null
  Quantizer:
    defaults: {learnable: false, rounding: straight-through, table: (required)}
    positional: [table]
  Quantizer.forward:
    defaults: {coefficients: (required)}
    positional: [coefficients]
  Quantizer.learned_from:
    defaults: {steps: (required)}
    positional: [steps]
  Quantizer.log_factor: null
  Quantizer.rounding: null
  Quantizer.steps: null
  Quantizer.table: null
  RandomJPEG:
    defaults: {p: 1.0, per_sample: false, quality: '(10, 90)', subsampling: '420', value_range: null}
    positional: [quality, subsampling, p]
  RandomJPEG.check_inputs:
    defaults: {flat_inputs: (required)}
    positional: [flat_inputs]
  RandomJPEG.forward:
    defaults: {}
    positional: ['*']
  RandomJPEG.make_params:
    defaults: {flat_inputs: (required)}
    positional: [flat_inputs]
  RandomJPEG.p: null
  RandomJPEG.per_sample: null
  RandomJPEG.quality: null
  RandomJPEG.subsampling: null
  RandomJPEG.transform:
    defaults: {inpt: (required), params: (required)}
    positional: [inpt, params]
  RandomJPEG.value_range: null
  Setting:
    defaults: {by_table: true, explicit: null, limits: '(-inf, inf)', per_step: 0.0, signed: false, start: (required), unit: ''}
    positional: [start, per_step]
  Setting.at:
    defaults: {chroma: (required), step: (required)}
    positional: [step, chroma]
  Setting.bend: null
  Setting.by_table: null
  Setting.explicit: null
  Setting.fix:
    defaults: {value: (required)}
    positional: [value]
  Setting.forward:
    defaults: {plane: (required)}
    positional: [plane]
  Setting.keep_within_limits:
    defaults: {lowest: true}
    positional: [lowest]
  Setting.limits: null
  Setting.move_to:
    defaults: {chroma: (required), step: (required), value: (required)}
    positional: [value, step, chroma]
  Setting.per_step: null
  Setting.set_values:
    defaults: {values: (required)}
    positional: [values]
  Setting.shared:
    defaults: {plane: (required)}
    positional: [plane]
  Setting.signed: null
  Setting.start: null
  Setting.step_of:
    defaults: {plane: (required)}
    positional: [plane]
  Setting.unit: null
  Setting.values:
    defaults: {}
    positional: []
  TemporalDeblock:
    defaults: {fade: null, levels: null, project: false, quality: null, strength: 1.0, subsampling: '420', tables: null, value_range: null}
    positional: []
  TemporalDeblock.batches: null
  TemporalDeblock.clip_changes:
    defaults: {clip: (required), wanted: (required)}
    positional: [clip, wanted]
  TemporalDeblock.coded_channels:
    defaults: {coded: (required), surveys: null}
    positional: [coded, surveys]
  TemporalDeblock.correct:
    defaults: {grid: (required), pixels: (required), surveys: null}
    positional: [pixels, grid, surveys]
  TemporalDeblock.describe:
    defaults: {quality: null}
    positional: [quality]
  TemporalDeblock.fade: null
  TemporalDeblock.filter_plane:
    defaults: {plane: (required)}
    positional: [plane]
  TemporalDeblock.filter_planes:
    defaults: {planes: (required)}
    positional: [planes]
  TemporalDeblock.forward:
    defaults: {quality: null, source: (required)}
    positional: [source, quality]
  TemporalDeblock.judge: null
  TemporalDeblock.margin:
    defaults: {ratio: (required)}
    positional: [ratio]
  TemporalDeblock.needs_blocks: null
  TemporalDeblock.needs_table: null
  TemporalDeblock.network: null
  TemporalDeblock.notices: null
  TemporalDeblock.options: null
  TemporalDeblock.projection: null
  TemporalDeblock.quality: null
  TemporalDeblock.radius: null
  TemporalDeblock.ratio: null
  TemporalDeblock.reach: null
  TemporalDeblock.reads_table: null
  TemporalDeblock.restore:
    defaults: {planes: (required), surveys: null}
    positional: [planes, surveys]
  TemporalDeblock.settings:
    defaults: {}
    positional: []
  TemporalDeblock.shown_options:
    defaults: {}
    positional: []
  TemporalDeblock.strength: null
  TemporalDeblock.subsampling: null
  TemporalDeblock.survey:
    defaults: {plane: (required)}
    positional: [plane]
  TemporalDeblock.surveys: null
  TemporalDeblock.tables: null
  TemporalDeblock.value_range: null
  TemporalDeblock.values:
    defaults: {chroma: false, step: (required)}
    positional: [step, chroma]
  TemporalDeblock.video:
    defaults: {codec: '', frames: (required), qp: null, types: null}
    positional: [frames, qp, types, codec]
  ZeroMask:
    defaults: {blend: null, fade: null, full_chroma: chroma, project: false, quality: null, rounds: 1, strength: 1.0, subsampling: '420', tables: null, value_range: null}
    positional: []
  ZeroMask.batches: null
  ZeroMask.blend: null
  ZeroMask.coded_channels:
    defaults: {coded: (required), surveys: null}
    positional: [coded, surveys]
  ZeroMask.correct:
    defaults: {grid: (required), pixels: (required), surveys: null}
    positional: [pixels, grid, surveys]
  ZeroMask.describe:
    defaults: {quality: null}
    positional: [quality]
  ZeroMask.fade: null
  ZeroMask.filter_plane:
    defaults: {plane: (required)}
    positional: [plane]
  ZeroMask.filter_planes:
    defaults: {planes: (required)}
    positional: [planes]
  ZeroMask.forward:
    defaults: {quality: null, source: (required)}
    positional: [source, quality]
  ZeroMask.full_chroma: null
  ZeroMask.gain: null
  ZeroMask.margin:
    defaults: {ratio: (required)}
    positional: [ratio]
  ZeroMask.needs_blocks: null
  ZeroMask.needs_table: null
  ZeroMask.notices: null
  ZeroMask.options: null
  ZeroMask.projection: null
  ZeroMask.quality: null
  ZeroMask.ratio: null
  ZeroMask.reach: null
  ZeroMask.reads_table: null
  ZeroMask.restore:
    defaults: {planes: (required), surveys: null}
    positional: [planes, surveys]
  ZeroMask.rounds: null
  ZeroMask.settings:
    defaults: {}
    positional: []
  ZeroMask.shown_options:
    defaults: {}
    positional: []
  ZeroMask.strength: null
  ZeroMask.subsampling: null
  ZeroMask.survey:
    defaults: {plane: (required)}
    positional: [plane]
  ZeroMask.surveys: null
  ZeroMask.tables: null
  ZeroMask.value_range: null
  ZeroMask.values:
    defaults: {chroma: false, step: (required)}
    positional: [step, chroma]
  codec.BlockDCT:
    defaults: {'**': null}
    positional: ['*']
  codec.BlockDCT.forward:
    defaults: {planes: (required)}
    positional: [planes]
  codec.BlockDCT.inverse:
    defaults: {coefficients: (required), size: null}
    positional: [coefficients, size]
  codec.Coded:
    defaults: {colour: (required), dtype: torch.float32, indices: (required), precision: 8, sampling: (required), size: (required), tables: (required), unrounded: null, value_range: null}
    positional: [indices, tables, sampling, size, colour, dtype, precision, unrounded, value_range]
  codec.Coded.bits:
    defaults: {optimize: false}
    positional: [optimize]
  codec.Coded.channels:
    defaults: {}
    positional: []
  codec.Coded.colour: null
  codec.Coded.crop:
    defaults: {height: (required), left: (required), top: (required), width: (required)}
    positional: [top, left, height, width]
  codec.Coded.decode:
    defaults: {}
    positional: []
  codec.Coded.device: null
  codec.Coded.dtype: null
  codec.Coded.estimated_bits:
    defaults: {optimize: false}
    positional: [optimize]
  codec.Coded.indices: null
  codec.Coded.is_chroma:
    defaults: {plane: (required)}
    positional: [plane]
  codec.Coded.middle: null
  codec.Coded.planes:
    defaults: {}
    positional: []
  codec.Coded.precision: null
  codec.Coded.ratios: null
  codec.Coded.sampling: null
  codec.Coded.scans:
    defaults: {image: 0}
    positional: [image]
  codec.Coded.size: null
  codec.Coded.tables: null
  codec.Coded.unit: null
  codec.Coded.unrounded: null
  codec.Coded.value_range: null
  codec.JPEG:
    defaults: {learnable: false, quality: null, rounding: straight-through, subsampling: '420', tables: null, value_range: null}
    positional: [quality, subsampling]
  codec.JPEG.encode:
    defaults: {pixels: (required), quality: null}
    positional: [pixels, quality]
  codec.JPEG.forward:
    defaults: {pixels: (required), quality: null}
    positional: [pixels, quality]
  codec.JPEG.notices: null
  codec.JPEG.quality: null
  codec.JPEG.quantizer: null
  codec.JPEG.ratio: null
  codec.JPEG.rounding: null
  codec.JPEG.subsampling: null
  codec.JPEG.tables: null
  codec.JPEG.value_range: null
  codec.Quantizer:
    defaults: {learnable: false, rounding: straight-through, table: (required)}
    positional: [table]
  codec.Quantizer.forward:
    defaults: {coefficients: (required)}
    positional: [coefficients]
  codec.Quantizer.learned_from:
    defaults: {steps: (required)}
    positional: [steps]
  codec.Quantizer.log_factor: null
  codec.Quantizer.rounding: null
  codec.Quantizer.steps: null
  codec.Quantizer.table: null
  codec.quality_tables:
    defaults: {quality: (required)}
    positional: [quality]
  codec.scaled_tables:
    defaults: {multiplier: (required)}
    positional: [multiplier]
  codec.uniform_tables:
    defaults: {step: (required)}
    positional: [step]
  compress:
    defaults: {'**': null, output: null, overwrite: false, source: (required)}
    positional: [source, output]
  compress(): null
  compress().data: null
  compress().failures: null
  compress().header: null
  compress().jobs: null
  compress().results: null
  compress().rows: null
  create:
    defaults: {'**': null, name: (required), preset: tuned}
    positional: [name, preset]
  evaluate:
    defaults: {bpp: null, codec: null, config: null, damage: null, damaged: null, data: null, device: null, filter: null, k0: null, logdir: null, loss: null, metrics: null, multiplier: null, options: null, page: null, prefilter: null, preset: null, project: null, qp: null, quality: null, seed: null, set: null, size: null, step: null, subsampling: null}
    positional: [filter]
  evaluate(): null
  evaluate().failures: null
  evaluate().figure:
    defaults: {}
    positional: []
  evaluate().file_rows: null
  evaluate().logdir: null
  evaluate().rows: null
  filters.setting.Setting:
    defaults: {by_table: true, explicit: null, limits: '(-inf, inf)', per_step: 0.0, signed: false, start: (required), unit: ''}
    positional: [start, per_step]
  filters.setting.Setting.at:
    defaults: {chroma: (required), step: (required)}
    positional: [step, chroma]
  filters.setting.Setting.bend: null
  filters.setting.Setting.by_table: null
  filters.setting.Setting.explicit: null
  filters.setting.Setting.fix:
    defaults: {value: (required)}
    positional: [value]
  filters.setting.Setting.forward:
    defaults: {plane: (required)}
    positional: [plane]
  filters.setting.Setting.keep_within_limits:
    defaults: {lowest: true}
    positional: [lowest]
  filters.setting.Setting.limits: null
  filters.setting.Setting.move_to:
    defaults: {chroma: (required), step: (required), value: (required)}
    positional: [value, step, chroma]
  filters.setting.Setting.per_step: null
  filters.setting.Setting.set_values:
    defaults: {values: (required)}
    positional: [values]
  filters.setting.Setting.shared:
    defaults: {plane: (required)}
    positional: [plane]
  filters.setting.Setting.signed: null
  filters.setting.Setting.start: null
  filters.setting.Setting.step_of:
    defaults: {plane: (required)}
    positional: [plane]
  filters.setting.Setting.unit: null
  filters.setting.Setting.values:
    defaults: {}
    positional: []
  functional.bilateral:
    defaults: {guide: null, radius: 4, sigma_range: (required), sigma_space: (required), x: (required)}
    positional: [x, sigma_space, sigma_range, radius]
  list_filters:
    defaults: {}
    positional: []
  metrics.DistortionChange:
    defaults: {decrease: (required), increase: (required)}
    positional: [decrease, increase]
  metrics.DistortionChange.decrease: null
  metrics.DistortionChange.increase: null
  metrics.DistortionChange.mdc: null
  metrics.DistortionChange.mdd: null
  metrics.DistortionChange.mdi: null
  metrics.Loss:
    defaults: {terms: mse}
    positional: [terms]
  metrics.Loss.forward:
    defaults: {pixels: (required), reference: (required)}
    positional: [pixels, reference]
  metrics.Loss.per_image:
    defaults: {pixels: (required), reference: (required)}
    positional: [pixels, reference]
  metrics.Loss.weights: null
  metrics.bef:
    defaults: {block: 8, pixels: (required)}
    positional: [pixels, block]
  metrics.distortion_change:
    defaults: {decoded: (required), filtered: (required), reference: (required)}
    positional: [filtered, decoded, reference]
  metrics.edge_validity:
    defaults: {pixels: (required), reference: (required), thresholds: '(10, 20)'}
    positional: [pixels, reference, thresholds]
  metrics.gbim:
    defaults: {pixels: (required)}
    positional: [pixels]
  metrics.l1:
    defaults: {pixels: (required), reference: (required)}
    positional: [pixels, reference]
  metrics.mdc:
    defaults: {decoded: (required), filtered: (required), reference: (required)}
    positional: [filtered, decoded, reference]
  metrics.mdd:
    defaults: {decoded: (required), filtered: (required), reference: (required)}
    positional: [filtered, decoded, reference]
  metrics.mdi:
    defaults: {decoded: (required), filtered: (required), reference: (required)}
    positional: [filtered, decoded, reference]
  metrics.ms_ssim:
    defaults: {pixels: (required), reference: (required)}
    positional: [pixels, reference]
  metrics.mse:
    defaults: {pixels: (required), reference: (required)}
    positional: [pixels, reference]
  metrics.psnr:
    defaults: {pixels: (required), reference: (required)}
    positional: [pixels, reference]
  metrics.psnr_b:
    defaults: {block: 8, pixels: (required), reference: (required)}
    positional: [pixels, reference, block]
  metrics.ssim:
    defaults: {pixels: (required), reference: (required)}
    positional: [pixels, reference]
  metrics.ssimulacra2:
    defaults: {pixels: (required), reference: (required)}
    positional: [pixels, reference]
  read_jpeg:
    defaults: {max_megapixels: 250.0, path: (required)}
    positional: [path]
  register:
    defaults: {kind: (required), name: (required)}
    positional: [name, kind]
  restore:
    defaults: {'**': null, filter: null, output: null, overwrite: false, source: (required)}
    positional: [source, output]
  save_preset:
    defaults: {model: (required), path: (required), record: null}
    positional: [model, path, record]
  sweep:
    defaults: {codec: null, config: null, damage: null, damaged: null, data: null, device: null, filter: null, grid: null, logdir: null, loss: null, metrics: null, multiplier: null, options: null, preset: null, project: null, qp: null, quality: null, seed: null, set: null, size: null, step: null, subsampling: null}
    positional: [filter]
  sweep(): null
  sweep().best: null
  sweep().failures: null
  sweep().figure:
    defaults: {}
    positional: []
  sweep().logdir: null
  sweep().rows: null
  transforms.Deblock:
    defaults: {'**': null, filter: learned, preset: tuned}
    positional: [filter, preset]
  transforms.Deblock.check_inputs:
    defaults: {flat_inputs: (required)}
    positional: [flat_inputs]
  transforms.Deblock.filter: null
  transforms.Deblock.forward:
    defaults: {}
    positional: ['*']
  transforms.Deblock.make_params:
    defaults: {flat_inputs: (required)}
    positional: [flat_inputs]
  transforms.Deblock.transform:
    defaults: {inpt: (required), params: (required)}
    positional: [inpt, params]
  transforms.RandomJPEG:
    defaults: {p: 1.0, per_sample: false, quality: '(10, 90)', subsampling: '420', value_range: null}
    positional: [quality, subsampling, p]
  transforms.RandomJPEG.check_inputs:
    defaults: {flat_inputs: (required)}
    positional: [flat_inputs]
  transforms.RandomJPEG.forward:
    defaults: {}
    positional: ['*']
  transforms.RandomJPEG.make_params:
    defaults: {flat_inputs: (required)}
    positional: [flat_inputs]
  transforms.RandomJPEG.p: null
  transforms.RandomJPEG.per_sample: null
  transforms.RandomJPEG.quality: null
  transforms.RandomJPEG.subsampling: null
  transforms.RandomJPEG.transform:
    defaults: {inpt: (required), params: (required)}
    positional: [inpt, params]
  transforms.RandomJPEG.value_range: null
  tune:
    defaults: {balance: null, batch: null, before_jpeg: null, between: null, bfloat16: null, bpp: null, codec: null, colour: null, config: null, crop: null, damage: null, damaged: null, data: null, device: null, drawn: null, filter: null, freeze: null, logdir: null, loss: null, lr: null, optimizer: null, options: null, other_tables: null, patch: null, post_filter: null, preset: null, project: null, qp: null, quality: null, ranges: null, recolour: null, resume: null, seed: null, set: null, size: null, smoothing: null, steps: null, subsampling: null, teacher: null, validation_images: null, validation_size: null, validations: null}
    positional: [filter]
  tune(): null
  tune().failures: null
  tune().figure:
    defaults: {}
    positional: []
  tune().filter: null
  tune().interrupted: null
  tune().logdir: null
  tune().rows: null
  write_jpeg:
    defaults: {coded: (required), optimize: true, path: (required)}
    positional: [coded, path]
