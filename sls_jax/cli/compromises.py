"""Run `sls-jax solve --maximin` or `--bayesian`, and show and save what it found."""

from functools import partial

from .. import plots
from ..base.labels import percent
from ..files import records, saving
from ..files.compromises import compromise_record
from ..solvers.job import Job
from ..solvers.scenarios.api import compromise_of, failure_message
from ..solvers.scenarios.result import Compromise
from ..solvers.solutions import remarks_on, show_t
from ..spaces.candidates import Candidates
from .outputs import Outputs
from .printing import RESTS_ON_SEARCH, note, print_json, print_table, progress_bar
from .sweeps import Wishes, print_design, require_savable, share_masses


def run(job: Job, wishes: Wishes, outputs: Outputs) -> int:
    """The exit status."""
    if outputs.plot and not job.problem.criterion.has_scale:
        raise ValueError("a custom criterion has no efficiency to plot: leave out --plot.")
    if outputs.out and not wishes.reduce:
        require_savable(job)
    with progress_bar(wishes.leads) as progress:
        found = compromise_of(job, progress, wishes.reduce)
    share_masses([found.design], bool(outputs.out or outputs.plot))
    if wishes.leads:
        with outputs.written(partial(saving.encoded, found), partial(plots.scenarios, found)):
            if wishes.as_json:
                record = compromise_record(found, wishes.reduce, records.ALWAYS_LISTED)
                print_json(records.document(**record))
            else:
                _print(found, wishes.reduce)
        note(*filter(None, [failure_message(found)]))
        note(*remarks_on(found.origin))
    return int(not found.converged)


def _print(found: Compromise, reduced: bool) -> None:
    is_bound, count = found.certificate == "relaxation", len(found.origins)
    columns = {"t": list(map(show_t, found.ts.tolist())) * count}
    if count > 1:
        columns = {"guess": [str(k + 1) for k in range(count) for _ in found.ts]} | columns
    if found.goal == "bayesian":
        columns["prior"] = [f"{x:.4g}" for x in found.prior.ravel()]
    if found.efficiencies is not None:
        shares = [percent(x, 2, is_bound) for x in found.efficiencies.ravel()]
        columns["efficiency" + " at least" * is_bound] = shares
    print_table(found.summary(), list(columns), zip(*columns.values(), strict=True))
    if found.certificate == "search":
        print(RESTS_ON_SEARCH)
    if reduced or isinstance(found.origin.space, Candidates):
        print_design(found.design, "The design", reduced)
