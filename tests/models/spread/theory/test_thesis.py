"""What Ramanantoanina (2014) reports, at its own settings. See docs/papers/ramanantoanina.md."""

import itertools
import math

import numpy as np
import pytest

from statespace.models import spread as sp
from statespace.models.spread.theory.speeds import pulled_front

E, R, UNIT = math.e, math.exp(0.75), sp.Gaussian(1)


def test_figure_3_1_rarer_strong_dispersers_delay_the_break_and_keep_the_slope():
    line, kernels = sp.Habitat.uniform(sp.Conditions(R), 400, 0.25), [UNIT, sp.Gaussian(5)]
    common, rare = (
        sp.invade(line, kernels, 60, initial=[1 - s, s], radius=0) for s in (1e-2, 1e-3)
    )
    breaks = [np.argmax(run.instantaneous_speed.values[2:] > 2) for run in (common, rare)]
    assert 0 < breaks[0] < breaks[1]
    assert common.speed() == pytest.approx(rare.speed(), rel=0.005)


@pytest.mark.parametrize("rate", [0.75, 1, 2])
def test_figure_3_2_the_gaussian_formula_is_exact_and_the_laplace_one_an_upper_bound(rate):
    formula = math.sqrt(2 * rate * 5)
    assert sp.asymptotic_speed(sp.Gaussian(5), math.exp(rate)) == pytest.approx(formula)
    assert formula < sp.asymptotic_speed(sp.Laplace(5), math.exp(rate)) < formula * (1 + rate / 4)


@pytest.mark.parametrize("shape", [sp.Gaussian, sp.Laplace])
def test_equation_3_3_5_strong_and_weak_fronts_grow_alike(shape):
    weak, strong = (pulled_front(shape(variance), R) for variance in (1, 5))
    assert strong[1] < weak[1]
    assert math.prod(strong) == pytest.approx(math.prod(weak))


def test_figures_3_3_to_3_5_founders_are_sorted_and_speed_up_for_about_40_generations():
    founders = sp.Propagule.lognormal(sp.Gaussian(E**0.5), 100, 0.25, np.random.default_rng(0))
    line = sp.Habitat.uniform(sp.Conditions(R), 300, 0.25)
    run = sp.invade(line, founders.kernels, 60, initial=founders.founders / 500, radius=0)
    share = run.instantaneous_speed / sp.asymptotic_speed(founders.kernels[-1], R)
    assert share[10] < 0.9 < 0.95 < share[40] < 1
    assert run.front_variance[-1] > 1.3 * sp.mean_ability(run)[-1].sel(x=0)
    core, x = sp.expected_kernel(founders.kernels, run.density[-1].sel(x=0)), np.linspace(0, 5)
    np.testing.assert_allclose(core.density(x), sp.Gaussian(core.variance).density(x), atol=0.01)


@pytest.mark.parametrize("mu", [1, 2.5])
def test_figure_3_6_speed_rises_with_the_size_and_diversity_of_the_propagule(mu):
    speed = sp.median_speed(sp.Gaussian(E**mu), R, [[10], [100], [1000]], [0, 0.25, 0.5])
    np.testing.assert_allclose(speed[:, 0], math.sqrt(1.5 * E**mu))
    assert (np.diff(speed, axis=1) > 0).all()
    assert (np.diff(speed[:, 1:], axis=0) > 0).all()


def released(good=5, poor=5, rate=E**-0.5, moving=1, variance=1, cell=0.025, **options):
    """Amid a poor stripe. The defaults are those of Fig. 4.2."""
    kinds = sp.Conditions(E, 1, 1), sp.Conditions(rate, variance, moving)
    habitat = sp.Habitat.periodic(*kinds, good / (good + poor), good + poor, 40, cell)
    options = {"initial": 0.25, "threshold": 0.005, "radius": 0, "at": (good + poor) / 2} | options
    return sp.invade(habitat, UNIT, 15, island=True, **options)


def test_figure_4_1_the_lag_of_nine_generations_depends_on_the_cell():
    assert [released(2, 8, 1, cell=cell).time_lag for cell in (0.1, 0.05, 0.02)] == [1, 9, 10]


def test_figure_4_2_what_lengthens_and_shortens_the_lag():
    usual = released().time_lag
    for longer in ({"initial": 0.01}, {"threshold": 0.05}, {"moving": 0.3}, {"poor": 10}):
        assert released(**longer).time_lag > usual
    for shorter in ({"rate": 1}, {"variance": 3}):
        assert released(**shorter).time_lag < usual


def test_time_lag_is_equation_4_2_12_only_for_a_release_in_one_cell():
    def by_the_equation(run):
        return 1 + int(np.argmax(run.front.values[1:] > 0))

    point, wide = released(), released(radius=1, initial=0.01, rate=1)
    assert point.time_lag == by_the_equation(point)
    assert wide.time_lag > by_the_equation(wide) == 1


def test_figure_4_3_the_period_barely_changes_the_speed():
    kinds = sp.Conditions(E), sp.Conditions(1)
    speeds = [
        sp.periodic_speed(sp.Habitat.periodic(*kinds, 0.5, period, 10, 0.1), UNIT, period)
        for period in (1, 5, 10)
    ]
    assert speeds[0] == pytest.approx(math.sqrt(2 * math.log((E + 1) / 2)), rel=1e-3)  # Eq. 4.3.8
    assert speeds == pytest.approx([speeds[0]] * 3, rel=0.025)


def bounds(share, from_good, from_poor):
    kinds = sp.Conditions(E, 1, from_good), sp.Conditions(1, 1, from_poor)
    return sp.speed_bounds(sp.Habitat.periodic(*kinds, share, 1, 1, 0.05), UNIT)


def test_figure_4_4_the_exact_speed_is_above_both_approximations():
    assert bounds(0.5, 0.75, 0.75)[:5] == pytest.approx(
        [1.029, 0.935, 1.052, 0.918, 0.99], abs=1e-3
    )


def test_figure_4_5_leaving_poor_habitat_slows_only_the_approximation():
    few, all_ = bounds(0.25, 0.3, 0.3), bounds(0.25, 0.3, 1)
    assert few.approximate_lower > all_.approximate_lower == 0
    assert (few.speed, all_.speed) == pytest.approx((0.692, 0.849), abs=1e-3)
    assert bounds(0.25, 1, 0.3).speed < bounds(0.25, 0.3, 0.3).speed
    assert bounds(0.75, 1, 0.3).speed > bounds(0.75, 0.3, 0.3).speed


@pytest.mark.parametrize(("approximate", "at_5"), [(True, 0.92), (False, 0.57)])
def test_figure_4_6_the_best_share_falls_as_poor_habitat_sends_more_and_further(approximate, at_5):
    def best(rate, variance):
        kinds = sp.Conditions(E, 1, 0.5), sp.Conditions(rate, variance, 1)
        return sp.best_share(*kinds, UNIT, approximate)[0]

    assert [best(0.7, 0.5), best(0.7, 5)] == pytest.approx([1, at_5])
    assert best(1, 5) < at_5


@pytest.mark.parametrize("autocorrelation", [0, 0.75])
def test_figure_4_8_random_habitat_is_crossed_as_fast_as_stripes(autocorrelation):
    kinds, rng = (sp.Conditions(E, 1, 0.75), sp.Conditions(R, 0.5, 1)), np.random.default_rng(0)
    habitats = [sp.Habitat.random(*kinds, 0.75, autocorrelation, 170, 0.1, rng) for _ in range(15)]
    speeds = [sp.invade(habitat, UNIT, 50).speed(0) for habitat in habitats]
    in_stripes = sp.invade(sp.Habitat.periodic(*kinds, 0.75, 2, 170, 0.1), UNIT, 50).speed(0)
    assert np.mean(speeds) == pytest.approx(in_stripes, abs=0.005 + 4 * np.std(speeds) / 15**0.5)


@pytest.mark.parametrize(
    ("crest", "trough", "phase"),
    [
        ((3, 1, 0.75), (1, 1, 0.75), 1),
        ((2, 1.5, 0.75), (2, 0.5, 0.75), -1),
        ((2, 1, 1), (2, 1, 0.5), -1),
    ],
)
def test_figure_4_10_density_follows_growth_and_shuns_dispersal(crest, trough, phase):
    habitat = sp.Habitat.sinusoidal(sp.Conditions(*crest), sp.Conditions(*trough), 10, 170, 0.1)
    core = sp.invade(habitat, UNIT, 50).density[0, 0].sel(x=slice(-10, 10))
    assert phase * np.corrcoef(core, np.sin(2 * np.pi * core.x / 10))[0, 1] > 0.95


@pytest.mark.parametrize(("variance", "moving"), [(1, 0), (0, 0.25)])
def test_figure_4_11_dispersal_in_phase_with_growth_is_faster_at_short_periods(variance, moving):
    def speed(period, phase):
        ends = (
            sp.Conditions(E + 2 * s, 2 + phase * s * variance, 0.75 + phase * s * moving)
            for s in (1, -1)
        )
        return sp.periodic_speed(
            sp.Habitat.sinusoidal(*ends, period, period, period / 40), UNIT, period
        )

    assert speed(1, 1) > speed(1, 0) > speed(1, -1)
    assert speed(10, 1) < speed(10, 0)


def test_figure_5_2_evasion_shrinks_the_stable_region_and_pursuit_alone_does_not():
    plane = list(itertools.product(np.linspace(1, 15, 15), np.linspace(0.2, 4, 20)))

    def stable(evasion, pursuit):
        models = (
            sp.PredatorPrey(evasion=evasion, pursuit=pursuit, capacity=k, prey_rate=b)
            for k, b in plane
        )
        return {i for i, model in enumerate(models) if model.two_patch_multiplier() < 1}

    neither, evading, both = stable(0, 0), stable(30, 0), stable(30, 30)
    assert evading | both < neither == stable(0, 30)
    assert len(both) < len(evading)


def test_section_5_3_1_the_steady_state_solves_the_printed_equations():
    prey, predators = sp.PredatorPrey(capacity=4).steady_state()
    room = 0.5 * (1 - prey / 4)
    assert (room / (0.5 * prey), predators) == pytest.approx((1 - math.exp(-room), room / 0.5))


def test_figures_5_3_and_5_5_only_both_behaviours_together_leave_the_steady_state():
    start = np.zeros((20, 20))
    start[10, 10] = 1
    for evasion, pursuit in itertools.product((0, 30), repeat=2):
        model = sp.PredatorPrey(evasion=evasion, pursuit=pursuit, capacity=4)
        late = model.run(start, start, 1000)["prey"][-200:]
        assert float(late.mean()) == pytest.approx(model.steady_state()[0], rel=0.02)
        assert sp.synchrony(late) == pytest.approx(0 if evasion and pursuit else 1, abs=0.05)
