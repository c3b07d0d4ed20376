"""Write the state at each reporting time, and afterwards the outputs beside it."""

from compartmentc.codegen.kernels.memory import Slot
from compartmentc.stochastic.walker.basics import accrued, count_events, just_after, run_stage
from compartmentc.stochastic.walker.job import Job


def record_before(job: Job, lane: int, until: float) -> None:
    """A row at `until` itself waits, so that it comes after a transfer."""
    while job.row[lane] < job.row_count and just_after(job.times[job.row[lane]]) < until:
        _record(job, lane)


def record_up_to(job: Job, lane: int, until: float) -> None:
    while job.row[lane] < job.row_count and job.times[job.row[lane]] <= just_after(until):
        _record(job, lane)


def _record(job: Job, lane: int) -> None:
    """Recording leaves the run as it is, so its path does not depend on the reporting times."""
    if not job.counts_at_once:
        count_events(job, lane)
    row, links, lanes = job.row[lane], job.state_links, job.lanes
    ahead = max(job.times[row] - job.t[lane], 0.0)
    start = (job.run[lane] * job.row_count + row) * job.row_width
    for link in range(links[0]):
        first, column = links[3 * link + 1], start + links[3 * link + 2]
        for offset in range(links[3 * link + 3]):
            place = (first + offset) * lanes + lane
            gain = accrued(job.slopes[place], ahead) if ahead > 0.0 else 0.0
            job.rows[column + offset] = job.state[place] + gain
    job.row[lane] = row + 1


def report_block(job: Job) -> None:
    """Work out the outputs of the next runs, one in each lane."""
    lanes, first = job.lanes, job.finished
    used = min(lanes, job.run_count - first)
    for lane in range(used):
        for number in range(job.input_width):
            value = job.inputs[(first + lane) * job.input_width + number]
            job.work[job.input_places[number] * lanes + lane] = value
    run_stage(job, job.setup)

    for row in range(job.row_count):
        for lane in range(used):
            job.work[Slot.TIME.value * lanes + lane] = job.times[row]
            _copy_row(job, lane, first + lane, row, False)
        run_stage(job, job.report)
        for lane in range(used):
            _copy_row(job, lane, first + lane, row, True)
    job.finished = first + used


def _copy_row(job: Job, lane: int, run: int, row: int, is_outward: bool) -> None:
    links = job.report_links if is_outward else job.state_links
    start = (run * job.row_count + row) * job.row_width
    for link in range(links[0]):
        first, column = links[3 * link + 1], start + links[3 * link + 2]
        for offset in range(links[3 * link + 3]):
            place = (first + offset) * job.lanes + lane
            if is_outward:
                job.rows[column + offset] = job.work[place]
            else:
                job.state[place] = job.rows[column + offset]
