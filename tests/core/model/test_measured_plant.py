import numpy as np
import pytest

from mimoloop import InputError, load_loop
from mimoloop.model.sampling import sample
from support import oracle
from support.loops import keys_of, lags, make_loop, stored

AT = np.geomspace(1e-3, 10, 41)
TRUTH = oracle.plant_response(lags([[-2.0]], 8.0, 3.0), AT).ravel()
LOOP = """format = 1
time_unit = "min"
sample_time = 0.1
measurements = [{ name = "Top" }]
actuators = [{ name = "Dampf" }]
plant = { frequency_response = "data.csv" }
"""
HEADER = "frequency,Top/Dampf magnitude,Top/Dampf phase [deg]"


def table(header=HEADER, columns=None):
    columns = (AT, np.abs(TRUTH), np.angle(TRUTH, deg=True)) if columns is None else columns
    return "\n".join(
        [header, *(",".join(f"{x:.12g}" for x in row) for row in np.transpose(columns))]
    )


def load(folder, text, encoding="utf-8"):
    (folder / "loop.toml").write_text(LOOP)
    (folder / "data.csv").write_text(text, encoding)
    return load_loop(folder / "loop.toml").plant


def test_between_ten_points_a_decade_the_response_is_the_models_despite_dead_time():
    keys, between = keys_of("wood-berry")["plant"], np.geomspace(1e-5, 10, 999)
    data = (AT, oracle.plant_response(keys, AT))
    plant = stored("wood-berry", plant={"frequency_response": data}).plant
    np.testing.assert_allclose(
        plant.response(1j * between), oracle.plant_response(keys, between), rtol=0.007
    )
    np.testing.assert_allclose(plant.steady_gain, keys["gain"], rtol=3e-4)
    np.testing.assert_allclose(plant.delays, keys["delay"], rtol=0.01)

    s = 1j * np.geomspace(1e-3, np.pi / 2, 50)  # so slow a sampling that the aliases count
    exact = sample(stored("wood-berry").plant, 2.0).response(s)
    np.testing.assert_allclose(plant.sampled_response(s, 2.0), exact, atol=0.1)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (table(), "utf-8-sig"),
        (table().replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (table().replace(",", ";").replace(".", ",").replace("[deg]", "(°)"), "cp1252"),
        ("Sweep of column 2\n\n" + table() + "\n,,\n", "utf-8"),
        (table(" FREQUENCY, top / dampf Magnitude, Top/Dampf phase\nrad/min,K/%,deg"), "utf-8"),
        ("\n".join([HEADER, *table().split("\n")[:0:-1]]), "utf-8"),
        (table("frequency,Top/Dampf real,Top/Dampf imag", (AT, TRUTH.real, TRUTH.imag)), "utf-8"),
        (
            table(
                "frequency [Hz],Top/Dampf magnitude [dB],Top/Dampf phase [rad]",
                (AT / 60 / 2 / np.pi, 20 * np.log10(np.abs(TRUTH)), np.angle(TRUTH)),
            ),
            "utf-8",
        ),
    ],
    ids=[
        "bom",
        "tabs",
        "decimal commas",
        "title",
        "units row",
        "falling",
        "real and imag",
        "Hz and dB",
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, text, encoding):
    np.testing.assert_allclose(load(tmp_path, text, encoding).response(1j * AT).ravel(), TRUTH)


def without(first, last):
    lines = table().split("\n")
    return "\n".join(lines[:first] + lines[last:])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (table().replace(" [deg]", ""), r"data.csv: column 'Top/Dampf phase': has no unit"),
        (table().replace("frequency", "frequency [rpm]"), "unknown unit 'rpm'"),
        (table().replace("Top/Dampf m", "Top/Damp m"), "has no column 'Top/Dampf magnitude'"),
        (table().replace("frequency", "omega"), "has no header"),
        (table().replace("0.001,", "#DIV/0!,"), "line 2, column 'frequency': '#DIV/0!' is not"),
        (table().replace(".", ","), "line 2: has 6 cells under 3 headings"),
        (table().replace(",", ";").replace("0.001;", "0,001;"), "line 2: has a comma in a number"),
        (table(columns=(AT, np.log(np.abs(TRUTH)), 0 * AT)), r"\[dB\]"),
        (without(1, 18), "loop.toml: plant.frequency_response: does not show the steady gain"),
        (table(columns=(AT, np.abs(TRUTH), -np.angle(TRUTH, deg=True))), "does not lag"),
        (table(columns=(AT, np.abs(TRUTH), np.angle(-TRUTH))), "does not lag"),
        (without(10, 20), "has nothing between"),
        (without(5, 99), "has 4 frequencies"),
        (HEADER, "has 0 frequencies"),
        (table() + "\n10,1,0", "the frequency 10 twice"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_table_that_could_mislead_is_refused(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        load(tmp_path, text)


def test_an_integrator_is_not_taken_for_a_stable_plant():
    with pytest.raises(InputError, match="integrates"):
        make_loop({"frequency_response": (AT, 1 / (1j * AT[:, None, None]))}, shape=(1, 1))
