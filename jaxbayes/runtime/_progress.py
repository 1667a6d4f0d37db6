"""Progress bars."""

from tqdm import tqdm

from jaxbayes.runtime.placement._cluster import process_group


def progress_bar(progress: bool | None, label: str, unit: str, total: int | None = None) -> tqdm:
    """On standard error, from the first process alone. None shows it only on a terminal."""
    hidden = None if progress is None else not progress
    return tqdm(
        total=total,
        desc=label,
        unit=unit,
        disable=process_group().process > 0 or hidden,
        leave=False,
    )
