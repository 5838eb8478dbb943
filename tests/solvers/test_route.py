"""What `route` chooses for each kind of problem, and what the driver gives any solver."""

import dataclasses
import subprocess
import sys
import weakref

import numpy as np
import pytest

import sls_jax as sls
from sls_jax.problems.problem import Aggregate, checked_problem
from sls_jax.solvers.interface import Proposal, Solver, State
from sls_jax.solvers.job import Job
from sls_jax.solvers.options import Options
from sls_jax.solvers.route import route

PAN = sls.binary(6, (np.arange(1, 7), 10))
TWO_LOADS = sls.binary(60, ([1] * 30 + [2] * 30, 40))
MANY_LOADS = sls.binary(44, (np.arange(1, 45), 400))
MAXIMIN = Aggregate("maximin")


def curve(half):
    return sls.model("top * x / (k + x)", {"x": sls.interval(0, 9)}, theta={"top": 1, "k": half})


@pytest.mark.parametrize(
    ("space", "criterion", "aggregate", "options", "expected"),
    [
        (sls.binary(9), "D", None, {}, "closed-form Cube FormulaCertifier"),
        (sls.binary(9), "I", None, {}, "newton WeightClasses FormulaCertifier"),
        (
            sls.binary(9),
            "D",
            None,
            {"accelerate": True},
            "multiplicative Cube SymmetricMassCertifier",
        ),
        (sls.binary(9), "D", MAXIMIN, {}, "newton OrbitSpace ScenarioCertifier"),
        (PAN, "A", None, {}, "newton Cube ScanCertifier"),
        (PAN, "A", None, {"method": "search"}, "search Cube RelaxationCertifier"),
        (TWO_LOADS, "D", None, {}, "newton OrbitSpace ScanCertifier"),
        (MANY_LOADS, "D", None, {}, "search Cube RelaxationCertifier"),
        (curve(1), "D", None, {}, "newton IntervalSearchSpace ScanCertifier"),
        ([curve(1), curve(3)], "D", MAXIMIN, {}, "newton IntervalSearchSpace ScenarioCertifier"),
    ],
)
def test_the_choice(space, criterion, aggregate, options, expected):
    chosen = route(checked_problem(space, [0.1, 0.9], criterion, aggregate), Options(**options))
    classes = [type(part).__name__ for part in (chosen.working.space, chosen.certifier)]
    assert [chosen.working.method.name, *classes] == expected.split()


def test_a_problem_is_frozen_and_owns_its_data():
    ts = np.array([0.1, 0.9])
    prior = np.array([1.0, 3.0])
    problem = checked_problem(PAN, ts, "D", Aggregate("bayesian", prior))
    ts[0] = 0.5
    prior[0] = 9
    assert problem.ts.tolist() == [0.1, 0.9]
    assert problem.prior.tolist() == [[0.25, 0.75]]
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.aggregate = None


def test_small_problems_do_without_jax():
    code = """
import sys, sls_jax as sls
pan = sls.binary(5, ([1, 2, 3, 4, 5], 8))
sls.Space, sls.Criterion, sls.Certificate, sls.RobustSolution
sls.certify(pan, sls.solve(pan, 0.5), 0.2)
sls.solve(sls.binary(50), 0.5), sls.maximin(pan, [0, 0.9])
sls.efficiency(sls.solve(pan, 0.5, done=[[1, 0, 0, 0, 0]], share=0.1), pan, 0.5)
assert "jax" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class MassState(State):
    weights: np.ndarray


class PaperSolver(Solver):
    """The paper's update in plain NumPy, with nothing but what the interface requires."""

    state_type = MassState

    def init(self, index, previous):
        size = self.working.store.size
        return MassState(index=index, weights=np.full(size, 1 / size))

    def step(self, state):
        evaluation = self.working.objective.evaluate(
            self.moments(state), self.working.ts[state.index]
        )
        weights = state.weights * evaluation.psi(self.working.store.all_rows)
        return dataclasses.replace(
            state, weights=weights / weights.sum(), iterations=state.iterations + 1
        )

    def moments(self, state):
        return self.working.store.moments(self.working.store.all_rows, state.weights)

    def proposals(self, state):
        yield Proposal(self.working.space.design(self.working.store.ids, state.weights))


class BoastingSolver(PaperSolver):
    """Its moments are the optimum's, and its proposal is the poor start."""

    def proposals(self, state):
        return super().proposals(self.init(state.index, None))


def solve_with(solver_type, problem, **options):
    chosen = route(problem, Options(method="newton", tol=1e-3, **{"max_iter": 5000} | options))
    return Job(
        chosen._replace(new_solver=lambda: solver_type(chosen.working), shortcut=None)
    ).solve()


@pytest.mark.parametrize(
    "problem",
    [
        checked_problem(PAN, [0.7, 0.1], "D"),
        checked_problem(PAN, [0.5], "D", None, np.eye(6), 0.3),
        checked_problem(PAN, [0.0, 0.9], "D", Aggregate("bayesian", [1, 2])),
    ],
    ids=["sweep", "prior runs", "bayesian"],
)
def test_a_minimal_solver_is_certified_and_resumed(problem, tmp_path, with_every_save):
    path = tmp_path / "saved"
    whole, saves = with_every_save(lambda: solve_with(PaperSolver, problem, checkpoint=path))
    for found, best in zip(whole, Job(route(problem, Options())).solve(), strict=True):
        assert found.converged
        assert found.value < best.value <= found.value + found.gap
    path.write_bytes(saves[len(saves) // 3])
    resumed = solve_with(PaperSolver, problem, checkpoint=path)
    assert [(x.value, x.iterations) for x in resumed] == [(x.value, x.iterations) for x in whole]


def test_a_solver_is_not_believed():
    problem = checked_problem(PAN, [0.5], "D")
    (honest,) = solve_with(PaperSolver, problem)
    (found,) = solve_with(BoastingSolver, problem, max_iter=honest.iterations + 20)
    assert found.status == "max_iter"
    assert found.gap == pytest.approx(sls.certify(PAN, np.ones(PAN.size), 0.5).gap)


def test_a_bad_checkpoint_is_refused_before_any_relaxation(tmp_path, monkeypatch):
    monkeypatch.delattr("sls_jax.certificates.relaxation.descent.improving_relaxations")
    (tmp_path / "saved").write_text("not a checkpoint")
    with pytest.raises(ValueError, match="is damaged"):
        sls.bayesian(MANY_LOADS, [0.1, 0.9], checkpoint=tmp_path / "saved")


def test_the_state_of_a_finished_task_is_let_go():
    alive = weakref.WeakSet()
    strangers = []

    class WatchedSolver(PaperSolver):
        def step(self, state):
            strangers.append(sum(other.index != state.index for other in alive))
            alive.add(state := super().step(state))
            return state

    solve_with(WatchedSolver, checked_problem(PAN, [0.1, 0.5, 0.9], "D"))
    assert set(strangers) == {0}


def test_a_scenario_without_weight_still_counts_in_the_minimum():
    ts = [0.0, 0.9]
    chosen = route(checked_problem(PAN, ts, "D", MAXIMIN), Options())
    design = sls.solve(PAN, 0.0).design
    certifier = chosen.certifier.with_scenario_weights(np.array([1.0, 0.0]))
    (optimality,) = certifier.certify([design], chosen.working.ts)
    assert optimality.value == pytest.approx(sls.efficiency(design, PAN, ts).min(), rel=1e-9)
    assert optimality.value < 0.999
