import io
import sys
import threading

from nlmacro.runtime.progress import progress_bar


class ClosedPipe(io.StringIO):
    is_read = True

    def write(self, text):
        if not self.is_read:
            raise BrokenPipeError
        return super().write(text)


def test_work_goes_on_when_nobody_reads_the_bar_any_more(monkeypatch):
    monkeypatch.setattr(sys, "stderr", pipe := ClosedPipe())
    bar = progress_bar("Sampling", 10, "sweep", shown=True)
    pipe.is_read, finished = False, []
    for step in (bar.refresh, bar.close):
        thread = threading.Thread(target=lambda step=step: finished.append(step()), daemon=True)
        thread.start()
        thread.join(10)
    assert len(finished) == 2
