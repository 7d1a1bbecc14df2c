"""The progress bar, in a terminal or in a notebook."""

from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn


class _NotebookProgress(Progress):
    """Redraws one output of the cell. rich's own live display would need ipywidgets."""

    _output: Any = None

    def start(self) -> None:
        from IPython.display import display

        self._output = display(self.make_tasks_table(self.tasks), display_id=True)

    def refresh(self) -> None:
        if self._output is not None:
            self._output.update(self.make_tasks_table(self.tasks))

    def stop(self) -> None:
        self.refresh()


def progress_bar(show: bool) -> Progress:
    console = Console(stderr=True)
    return (_NotebookProgress if show and console.is_jupyter else Progress)(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(elapsed_when_finished=True),
        console=console,
        auto_refresh=False,
        redirect_stdout=False,
        redirect_stderr=False,
        disable=not show,
    )
