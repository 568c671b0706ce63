"""MkDocs hooks: list the public names in the reference, and keep links to the repository alive."""

import ast
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import griffe
from mkdocs.structure.files import File, Files

DOCS = Path(__file__).resolve().parent
PACKAGE = DOCS.parent / "torchdeblock"
MARKER = "<!-- The public names go here. -->"

_OUTSIDE_LINK = re.compile(r"\[([^\]]*)\]\(\.\./([^)#]+)(?:#[^)]*)?\)")


def public_names() -> dict[str, list[str]]:
    """By module: what ``__init__.pyi`` imports, and the ``__all__`` of each module among that."""
    names: dict[str, list[str]] = {PACKAGE.name: []}
    for node in ast.parse((PACKAGE / "__init__.pyi").read_text(encoding="utf-8")).body:
        if isinstance(node, ast.ImportFrom):
            for name in (alias.asname or alias.name for alias in node.names):
                if node.module:
                    names[PACKAGE.name].append(name)
                else:
                    names[f"{PACKAGE.name}.{name}"] = _all_of(name)
    return names


def on_files(files: Files, config: Any) -> Files:
    """Add the files outside ``docs`` that a page links to."""
    pages = files.documentation_pages()
    targets = {link[2] for page in pages for link in _OUTSIDE_LINK.finditer(page.content_string)}
    for target in sorted(targets):
        if (source := DOCS.parent / target).is_file():
            files.append(File.generated(config, _in_site(target), abs_src_path=str(source)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    if MARKER in markdown:
        markdown = markdown.replace(MARKER, "\n\n".join(_reference()))
    return _OUTSIDE_LINK.sub(_relinked, markdown)


class AsMarkdown(griffe.Extension):
    """Show a docstring's Sphinx roles and doctests as code, and a command's keywords."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if isinstance(obj, griffe.Function) and obj.docstring and _has_keywords(obj):
            function = griffe.dynamic_import(obj.path)
            obj.docstring.value = inspect.cleandoc(function.__doc__)
            _add_keywords(obj, inspect.signature(function))
        if obj.docstring:
            text = re.sub(r":(class|func|meth|attr|data):`", "`", obj.docstring.value)
            obj.docstring.value = re.sub(r"(?m)^>>> .*(\n.+)*", r"```pycon\n\g<0>\n```", text)


def _has_keywords(function: griffe.Function) -> bool:
    return any(str(each.value).startswith("with_keywords(") for each in function.decorators)


def _add_keywords(function: griffe.Function, signature: inspect.Signature) -> None:
    """The source says ``**flags``; only the imported function has them by name."""
    del function.parameters["flags"]
    kind = griffe.ParameterKind.keyword_only
    for name, added in signature.parameters.items():
        if name not in function.parameters:
            keyword = griffe.Parameter(name, annotation=added.annotation, kind=kind, default="None")
            function.parameters.add(keyword)


def _reference() -> Iterator[str]:
    names, top = public_names(), PACKAGE.name
    for module, own in names.items():
        yield f"## `{module}`"
        for name in sorted(own):
            if module != top and name in names[top]:
                yield f"### `{module}.{name}` {{#{module}.{name}}}"
                yield f"The same as [`{top}.{name}`](#{top}.{name})."
            else:
                yield f"::: {module}.{name}"


def _all_of(module: str) -> list[str]:
    path = PACKAGE / module
    path = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
    for node in ast.parse(path.read_text(encoding="utf-8")).body:
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__":
            return ast.literal_eval(node.value)
    raise ValueError(f"{path} is public, so it needs an __all__")


def _in_site(target: str) -> str:
    # As text, so that a browser shows it and MkDocs does not take it for a page.
    return f"repository/{target}" + ".txt" * target.endswith((".py", ".md", ".yaml", ".toml"))


def _relinked(link: re.Match[str]) -> str:
    text, target = link.groups()
    return text if (DOCS.parent / target).is_dir() else f"[{text}]({_in_site(target)})"
