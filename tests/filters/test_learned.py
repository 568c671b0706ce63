import pytest
import torch
from support import data, dataset, mean_psnr, photo, psnr

import torchdeblock as td
from torchdeblock.codec.sampling import SUBSAMPLINGS
from torchdeblock.data.drawn import drawn_image
from torchdeblock.io.preset_file import shipped_presets
from torchdeblock.layer.path import run
from torchdeblock.layer.sources import split_coded

CAMERA_FILES = [
    "pillow/flower2.jpg",
    "pillow/sugarshack.mpo",
    "zune/2029.jpg",
    "zune/mjpeg_huffman.jpg",
]


@pytest.fixture(params=["fast", "best"])
def layer(request):
    return td.create("learned", request.param).requires_grad_(False)


def assert_consistent(layer, coded):
    for plane, indices, table in zip(
        layer.restore(split_coded(coded)), coded.indices, coded.tables, strict=True
    ):
        again = (td.BlockDCT()(plane.pixels[0, 0] - coded.middle) / table).round()
        assert torch.equal(again, indices.float())


@pytest.mark.parametrize("subsampling", SUBSAMPLINGS)
@pytest.mark.parametrize("quality", [5, 60, 100])
def test_the_planes_quantize_back_to_the_files_indices(layer, subsampling, quality):
    layer.fade = None  # The plain decoding that it fades to is rounded, and so leaves the cells.
    assert_consistent(layer, td.JPEG(quality, subsampling).encode(photo(45, 70)))


@pytest.mark.parametrize("file", ["32x32x8_ycbcr_2x2_2x1_1x2", "32x32x8_cmyk", "32x32x12_ycbcr"])
def test_so_do_those_of_unusual_files(layer, file):
    layer.fade = None
    assert_consistent(layer, td.read_jpeg(data(f"jpegs/jpegsuite/extended_huffman/{file}.jpg")))


def test_even_wild_weights_cannot_contradict_the_file():
    design = {"stages": 1, "levels": [[8, 1, 1, 3]]}
    wild = td.LearnedDeblock(luma=design, chroma=design).requires_grad_(False)
    for parameter in wild.parameters():
        parameter.normal_(0, 0.15)
    assert_consistent(wild, td.JPEG(20).encode(photo(45, 70)))


@pytest.mark.parametrize("file", CAMERA_FILES)
def test_gains_with_the_tables_of_real_cameras(layer, file):
    tables, x = torch.stack(td.read_jpeg(data(f"jpegs/{file}")).tables), photo(192, 192)
    for scale in (1, 6):
        jpeg = td.JPEG(tables=(tables * scale).clamp(max=255))
        assert mean_psnr(layer, [x], jpeg) > mean_psnr(None, [x], jpeg) + 0.2


@pytest.mark.parametrize("subsampling", SUBSAMPLINGS)
def test_beats_the_best_classical_filter_in_every_layout(layer, subsampling):
    x, jpeg = [photo(192, 192)], td.JPEG(20, subsampling)
    assert mean_psnr(layer, x, jpeg) > mean_psnr(td.create("wiener"), x, jpeg) + 0.2


def test_gains_on_text_and_drawings(layer):
    pages, jpeg = [drawn_image(seed) for seed in range(9000, 9003)], td.JPEG(20)
    assert mean_psnr(layer, pages, jpeg) > mean_psnr(None, pages, jpeg) + 2


def test_gains_at_high_qualities_and_loses_nothing_at_100(layer):
    images = [image[:, :256, :256] for image in dataset("classic5")]
    for quality, least in ((75, 0.3), (90, 0.2), (95, 0.05), (100, 0)):
        jpeg = td.JPEG(quality)
        assert mean_psnr(layer, images, jpeg) >= mean_psnr(None, images, jpeg) + least


@pytest.mark.parametrize(
    ("name", "least"), [("classic5", 29.30), ("live1-gray", 29.15), ("live1-colour", 27.0)]
)
def test_the_fast_presets_scores_at_quality_10(name, least):
    assert mean_psnr(td.create("learned"), dataset(name), td.JPEG(10)) >= least


def test_best_beats_dncnn_on_classic5():
    scores = [
        mean_psnr(td.create("learned", "best"), dataset("classic5"), td.JPEG(q)) for q in (10, 40)
    ]
    assert scores[0] >= 29.70 and scores[1] > 33.77


def test_bfloat16_costs_under_a_hundredth_of_a_decibel(layer):
    x = photo(256, 256)
    coded = td.JPEG(10).encode(x)
    with torch.autocast("cpu", torch.bfloat16):
        halved = layer(coded)
    assert psnr(halved, x) == pytest.approx(psnr(layer(coded), x), abs=0.01)


def test_two_views_are_the_mean_of_the_picture_and_of_it_upside_down():
    x, jpeg, one = photo(48, 64)[1:2] / 255, td.JPEG(10), td.create("learned")
    both = (one(jpeg.encode(x)) + one(jpeg.encode(x.flip(-2, -1))).flip(-2, -1)) / 2
    assert psnr(td.create("learned", views=2)(jpeg.encode(x)), both) > 60
    assert psnr(one(jpeg.encode(x)), both) < 55


def test_tiles_have_no_seams(layer):
    coded = td.JPEG(10).encode(photo(32, 512).tile(1, 2) / 255)
    torch.testing.assert_close(run(layer, coded, tile=200), layer(coded), atol=2e-5, rtol=0)


def test_the_constructor_gives_fast_and_the_weights_fit_their_budget():
    coded = td.JPEG(10).encode(photo())
    assert torch.equal(td.LearnedDeblock()(coded), td.create("learned", "fast")(coded))
    assert sum(path.stat().st_size for path in shipped_presets("learned").values()) <= 12e6


def dark_gradient(side=192):
    rows, columns = torch.meshgrid(*[torch.arange(float(side))] * 2, indexing="ij")
    distance = torch.hypot(rows + 30, columns - 40) / 360
    return (torch.tensor([4.0, 6, 14]) + distance[..., None] * torch.tensor([20, 28, 45])).permute(
        2, 0, 1
    ) / 255


def test_the_bands_of_a_dark_gradient_become_a_ramp_inside_the_cells(layer):
    x = dark_gradient()
    coded = td.JPEG(20).encode(x)
    smooth = layer(coded)
    assert_consistent(layer, coded)
    layer.deband = False
    banded = layer(coded)
    assert psnr(smooth, x) > psnr(banded, x) + 1.5
    steepest = [(y[:, 8:] - y[:, :-8]).abs().max() for y in (smooth, banded)]
    assert steepest[0] < 0.7 * steepest[1]


@pytest.mark.parametrize("subsampling", ["420", "444", "411"])
def test_tiles_of_a_gradient_have_no_seams(subsampling):
    layer, x = td.create("learned"), dark_gradient(800)[:, :32] / 2
    coded = td.JPEG(20, subsampling).encode(x)
    tiled = run(layer, coded, tile=100)
    torch.testing.assert_close(tiled, layer(coded), atol=2e-5, rtol=0)


def test_a_state_dict_from_before_deband_and_fade_turns_them_off(tmp_path):
    layer, state = td.LearnedDeblock(), td.LearnedDeblock().state_dict()
    layer.load_state_dict({key: state[key] for key in state if key != "debanding"})
    assert not layer.deband and not layer.defringe and layer.fade is None
    td.save_preset(layer, tmp_path / "old.json")
    assert not td.create("learned", tmp_path / "old.json").deband
    assert td.create("learned", tmp_path / "old.json", deband=True).deband
    assert not td.LearnedDeblock(deband=False).deband
    layer.load_state_dict(state)
    assert layer.deband


@pytest.mark.parametrize("ground", [(0, 40, 220), (0, 200, 40), (220, 0, 20)])
@pytest.mark.parametrize("quality", [20, 50, 75])
def test_thin_white_lines_on_a_saturated_ground_lose_nothing(layer, ground, quality):
    x = torch.tensor(ground, dtype=torch.uint8)[:, None, None].repeat(1, 64, 64)
    x[:, ::14], x[:, :, ::9] = 0, 255
    coded = td.JPEG(quality).encode(x)
    assert psnr(layer(coded), x) > psnr(coded.decode(), x)


def test_quality_99_from_subsampled_pixels_loses_nothing():
    images = [image[:, 176:336, 160:320] for image in dataset("live1-colour")[::4]]
    layer, plain = td.create("learned", quality=99), [td.JPEG(99)(x) for x in images]
    assert sum(psnr(layer(y), x) - psnr(y, x) for x, y in zip(images, plain, strict=True)) > 0
