"""How a result shows itself in a terminal and in a notebook."""

import base64
import html
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from torchdeblock.jobs.console import format_table
from torchdeblock.reports.plots import as_png, render


class Table(NamedTuple):
    """Cells of text, and the remarks that follow them."""

    header: Sequence[str]
    lines: Sequence[Sequence[str]]
    remarks: Sequence[str] = ()


class Shown(ABC):
    """A result that prints as its command's table. A notebook shows its figure too."""

    @property
    @abstractmethod
    def rows(self) -> list[dict[str, Any]]:
        """The numbers, as a list that ``pandas.DataFrame`` takes."""

    @abstractmethod
    def figure(self) -> Figure:
        """The overview that the command saves as ``summary.png``."""

    @abstractmethod
    def _table(self) -> Table: ...

    @abstractmethod
    def latex(self) -> str:
        """A ``tabular`` for booktabs with the best scores in bold, as in ``results.tex``."""

    def to_pandas(self) -> Any:
        """``rows`` as a ``pandas.DataFrame``."""
        try:
            import pandas
        except ModuleNotFoundError as error:
            raise ModuleNotFoundError("to_pandas needs pandas; pip install pandas") from error
        return pandas.DataFrame(self.rows)

    def __repr__(self) -> str:
        header, lines, remarks = self._table()
        return "\n".join([format_table(header, lines), *([""] if remarks else []), *remarks])

    def _repr_html_(self) -> str:
        def row(tag: str, cells: Sequence[str]) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        header, lines, remarks = self._table()
        body = "".join(row("td", cells) for cells in lines)
        picture = base64.b64encode(as_png(render(self.figure()))).decode()
        return (
            f"<table><thead>{row('th', header)}</thead><tbody>{body}</tbody></table>"
            + "".join(f"<p>{html.escape(remark)}</p>" for remark in remarks)
            + f'<img alt="Overview" style="max-width:100%" src="data:image/png;base64,{picture}">'
        )
