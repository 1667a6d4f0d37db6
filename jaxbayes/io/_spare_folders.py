"""Where work goes when the folder that was named for it fails."""

import tempfile
from collections.abc import Iterator
from pathlib import Path


def spare_folders(holding: str) -> Iterator[Path]:
    """A new folder in each place that allows one. The caller removes those that it does not use.

    The current folder comes first, since a cluster may clear a job's temporary one.
    """
    for place in Path.cwd, tempfile.gettempdir, Path.home:
        try:
            folder = Path(tempfile.mkdtemp(prefix=f"jaxbayes-{holding}-", dir=place()))
        except (OSError, RuntimeError):
            continue
        yield folder
