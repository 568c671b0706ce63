"""The filter that a sweep varies."""

import contextlib
import copy
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchdeblock.core.errors import UsageError, unknown
from torchdeblock.experiments.config import SweepConfig
from torchdeblock.experiments.variants import GIVEN, short_name
from torchdeblock.io.preset_file import is_shipped_network, shipped_presets
from torchdeblock.layer.filter import INPUT_OPTIONS, Filter
from torchdeblock.layer.setting import PLANES, Setting
from torchdeblock.layer.values import factor_of, plain_parameters, settings_of, unit_of
from torchdeblock.presets.building import accepted_options
from torchdeblock.presets.registry import is_shipped
from torchdeblock.presets.store import HANDCRAFTED, create, from_preset, to_preset
from torchdeblock.reports.charts import TUNED

logger = logging.getLogger(__name__)


class Swept:
    """A filter by name or as a module, with any values for its parameters and options.

    A name is a setting, one plane of it as in ``sigma_range/luma``, a plain parameter, or an
    argument of the constructor. Values in gray levels come and go in the data's units.
    """

    def __init__(self, config: SweepConfig) -> None:
        self.config, self.given = config, config.given("filter")
        self.name = self.given if isinstance(self.given, str) else short_name(self.given)
        self.is_module = isinstance(self.given, nn.Module)
        # A network has no handcrafted values, only random ones.
        self._is_network = any(map(is_shipped_network, self.name.split("+")))
        self.preset = TUNED if self._is_network and config.preset == HANDCRAFTED else config.preset
        self._level = 1 if config.for_clips else config.level
        self.base = self._made({})
        self.settings, self.parameters = settings_of(self.base), plain_parameters(self.base)
        self._options = accepted_options(type(self.base))

    def check(self, axes: Mapping[str, Sequence[Any]]) -> None:
        """Refuse a wrong name or value before any work."""
        planes = [f"{name}/{plane}" for name in self.settings for plane in PLANES]
        known = dict.fromkeys([*self.settings, *planes, *self.parameters, *self._options])
        for name, values in axes.items():
            if name not in known:
                raise unknown(f"parameter of {self.name}", name, known or ["none"])
            if name in planes and name.partition("/")[0] in axes:
                raise UsageError(f"{name} is swept twice, also for both planes; drop one")
            for value in values:
                self.at({name: value}, [32.0])
            setting, plane = _setting_in(self.base, name)
            if setting is not None and plane:
                low, high = (end * self._factor(name) for end in setting.limits)
                if not all(low <= x <= high for x in torch.tensor(values).flatten()):
                    logger.warning("note: %s acts only from %g to %g", name, low, high)

    @torch.no_grad()
    def at(self, values: Mapping[str, Any], steps: Sequence[float]) -> nn.Module:
        """The filter with these values. One plane's value holds where its Q_av is in ``steps``."""
        values = {name: self._in_own_units(name, value) for name, value in values.items()}
        options = {name: value for name, value in values.items() if self._needs_rebuilding(name)}
        model = self._made(options)
        for name, value in values.items():
            setting, plane = _setting_in(model, name)
            if setting is None:
                if name in self.parameters:
                    _fill(model.get_parameter(name), name, value)
            elif plane:
                setting.move_to(value, _step_of(plane, steps), plane == "chroma")
            elif not (name in options and setting.explicit):
                setting.fix(value)
        return model.eval()

    def references(self) -> dict[str, nn.Module]:
        """What the grid is compared with: the handcrafted values, and the preset that was given.

        The shipped preset stands in where the handcrafted values are all that was given.
        """
        if self.is_module:
            return {GIVEN: self.base}
        preset, options = self.preset, self.config.filter_options()
        shipped = [shipped_presets(name) for name in self.name.split("+")]
        models = {}
        if not self._is_network:
            with contextlib.suppress(UsageError):  # Its constructor may need a preset's options.
                models[HANDCRAFTED] = create(self.given, HANDCRAFTED, **options).eval()
        if preset != HANDCRAFTED and (preset != TUNED or any(shipped)):
            models[TUNED] = self.base
        elif any(shipped):
            models[f"{TUNED} (shipped)"] = create(self.given, TUNED, **options).eval()
        return models

    def value(self, model: nn.Module, name: str, steps: Sequence[float]) -> Any:
        """What a module has for a swept name. Without a plane, a setting gives luma's value."""
        setting, plane = _setting_in(model, name)
        if setting is not None:
            step = setting.bend.new_tensor(_step_of(plane, steps))
            return setting.at(step, plane == "chroma").mean().item() * self._factor(name)
        found = plain_parameters(model).get(name, getattr(model, name, None))
        if isinstance(found, Tensor):
            return found.float().mean().item()
        plain = isinstance(found, bool | int | float | str)
        return found if plain else getattr(model, "options", {}).get(name)

    def unit(self, name: str) -> str:
        setting, _ = _setting_in(self.base, name)
        return "" if setting is None else unit_of(setting, self._level)

    def _factor(self, name: str) -> float:
        setting, _ = _setting_in(self.base, name)
        return 1 if setting is None else factor_of(setting, self._level)

    def _in_own_units(self, name: str, value: Any) -> Any:
        """What is no number stays, for the filter to refuse."""
        if isinstance(value, list):
            return [self._in_own_units(name, each) for each in value]
        factor = self._factor(name)
        return value / factor if factor != 1 and isinstance(value, int | float) else value

    def _needs_rebuilding(self, name: str) -> bool:
        """Whether a value goes to the constructor, and not into a module that is made."""
        if name in self.settings:
            # Our constructors size a filter by a value, as diffusion does its iterations by t.
            return name in self._options and (is_shipped(type(self.base)) or not self.is_module)
        return name in self._options and name not in self.parameters

    def _made(self, options: dict[str, Any]) -> nn.Module:
        if not self.is_module:
            return create(self.given, self.preset, **self.config.filter_options() | options)
        if not options:
            return copy.deepcopy(self.given).eval()
        options = _input_options(self.given) | options
        return from_preset(to_preset(self.given), Path(self.name), **options)


def _setting_in(model: nn.Module, name: str) -> tuple[Setting | None, str]:
    """The setting that a swept name means, if any, and the plane that it names, if any."""
    setting, _, plane = name.partition("/")
    return settings_of(model).get(setting), plane


def _step_of(plane: str, steps: Sequence[float]) -> float:
    return steps[-1 if plane == "chroma" else 0]


def _input_options(model: nn.Module) -> dict[str, Any]:
    """What a module knows of its input, which a preset leaves out."""
    own = {name: getattr(model, name) for name in INPUT_OPTIONS if isinstance(model, Filter)}
    if own.get("quality") is not None:
        del own["tables"]
    return {name: value for name, value in own.items() if value is not None}


def _fill(parameter: Tensor, name: str, value: Any) -> None:
    try:
        parameter.copy_(torch.as_tensor(value))
    except (TypeError, ValueError, RuntimeError):
        shape = tuple(parameter.shape)
        raise UsageError(f"{name} takes a number or an array {shape}, got {value!r}") from None
