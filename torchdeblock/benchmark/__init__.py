"""Speed and memory, measured against peers in the same run."""

from torchdeblock.benchmark import bilateral, commands, damage, exports, launches, layers

SUITES = {
    "jpeg": layers.jpeg,
    "damage": damage.damage,
    "losses": layers.losses,
    "bilateral": bilateral.every_form,
    "filters": layers.filters,
    "scaling": layers.scaling,
    "learned": layers.learned,
    "operations": launches.operations,
    "compiling": launches.compiling,
    "blind": layers.blind,
    "export": exports.exported,
    "start": commands.start,
    "restore": commands.restore,
    "video": commands.video,
    "compress": commands.compress,
    "ssimulacra2": layers.perceptual,
}
