"""The traps of UVFITS, each in a file of its own."""

import numpy as np
import pytest

import elfs
from elfs import QueryWindow
from elfs.testing import RecordFileSuite, survives_mutation
from elfs.testing.budget import peak_memory
from tests.fits_fixtures import MIDNIGHT, antenna_table, axes, frequency_table, table, uvfits

LIGHT = 299792458.0


@pytest.fixture
def convert(tmp_path):
    """Builds and converts a file whose records come back in the order of their rows."""
    files = []

    def convert(parameters, *arguments, **options):
        rows = max(np.size(values) for _, values, *_ in parameters)
        parameters = [*parameters, ("ROW", np.arange(rows))]
        source = uvfits(tmp_path / "in.fits", parameters, *arguments, **options)
        files.append(elfs.convert(source, tmp_path / "out.plop", overwrite=True))
        return QueryWindow(files[-1]).sort_by("row").sort_by("pol", order=elfs.DESCENDING)

    yield convert
    for file in files:
        file.close()


def pairs(window):
    return window.read()[["ant1", "ant2"]].tolist()


def test_both_baseline_forms_in_one_file(convert):
    window = convert([("BASELINE", [257, 590080])])
    assert pairs(window) == [(1, 1), (256, 256)]
    assert window.read()["baseline"].tolist() == [257, 590080]


def test_the_antenna_table_settles_ambiguous_baselines(convert):
    rows = [("BASELINE", [256 * 257 + 5])]
    assert pairs(convert(rows, tables=[antenna_table({5: "A", 257: "B"})])) == [(257, 5)]
    assert pairs(convert(rows, tables=[antenna_table({0: "A", 261: "B"})])) == [(0, 261)]


def test_antenna_parameters_without_or_before_baseline(convert):
    rows = [("ANTENNA1", [1, 331, 5000]), ("ANTENNA2", [331, 2, 3]), ("SUBARRAY", [1, 2, 1])]
    for omit in (["BASELINE"], []):
        window = convert(rows, omit=omit)
        assert pairs(window) == [(1, 331), (331, 2), (5000, 3)]
        assert window.file.report_stats()["record_size"] == 31, "ant1 and ant2 are derived"
        assert window.set("antenna", 331).read()["subarray"].tolist() == [1, 2]
        assert pairs(window.clear().set("baseline", "3-5000")) == [(5000, 3)]


def test_subarrays_are_rounded(convert):
    window = convert([("BASELINE", [258.01, 40000.02])])
    assert window.read()["subarray"].tolist() == [2, 3]
    assert pairs(window) == [(1, 2), (156, 64)]


@pytest.mark.parametrize("kind", ["BINTABLE", "A3DTABLE"])
def test_antennas_go_by_number_not_row(convert, kind):
    names = antenna_table({3: b"C", 7: b"B\x90-1", 20: b"A"}, kind=kind)
    window = convert([("BASELINE", [3 * 256 + 7, 3 * 256 + 20, 20 * 256 + 7])], tables=[names])
    assert pairs(window.set("antenna", 7)) == [(3, 7), (20, 7)]
    assert pairs(window.clear().set("baseline", "b\x90-1-A")) == [(20, 7)]
    assert window.file.side_tables()["AIPS AN"].data["NOSTA"].tolist() == [3, 7, 20]


def test_a_name_whose_number_differs_by_subarray_is_not_guessed(convert):
    tables = [antenna_table({1: name, 2: "B"}, [("EXTVER", n)]) for n, name in ((1, "A"), (2, "Z"))]
    window = convert([("BASELINE", [258, 258.01])], tables=tables)
    assert window.set("antenna", "B").count_points() == 2
    with pytest.raises(elfs.ArgumentError, match="other subarrays"):
        window.set("antenna", "Z")
    with pytest.raises(elfs.ArgumentError, match="other subarrays"):
        window.set("antenna", "Z*")


def test_one_timestamp_and_no_inttim(convert):
    window = convert([("BASELINE", [258, 259])]).set("time", 0.0)
    assert window.read()[["time", "inttim", "source", "freqsel"]].tolist() == [(0, 0, 1, 1)] * 2


def test_repeated_parameters_are_summed_in_double_precision(convert):
    steps = np.float32(np.arange(4) * 0.5 / 86400)
    rows = [("DATE", 0.75), ("UU", 1e-3), ("DATE", steps), ("UU", 1e-12), ("DATE", MIDNIGHT)]
    window = convert(rows)
    records = window.read()
    assert window.file.header["reference_jd"] == MIDNIGHT
    np.testing.assert_array_equal(records["time"], 0.75 + steps.astype("f8"))
    assert (records.dtype["u"], records.dtype["v"]) == (np.float64, np.float32)
    assert records["u"][0] == (float(np.float32(1e-3)) + float(np.float32(1e-12))) * LIGHT


def test_the_reference_is_the_midnight_before_the_earliest_row(convert):
    window = convert([("DATE", [1.25, 0.5, -0.25], 1.0, MIDNIGHT)])
    assert window.file.header["reference_jd"] == MIDNIGHT - 1
    assert window.read()["time"].tolist() == [2.25, 1.5, 0.75]


@pytest.mark.parametrize("name", ["UU--", "UU---SIN", "UU-L", "UU---NCP"])
def test_uvw_names_and_scale(convert, name):
    assert convert([(name, [1400.0], 1 / 1.4e9, 0.0)]).read()["u"] == pytest.approx(1e-6 * LIGHT)


@pytest.mark.parametrize(
    ("channels", "pixel", "width", "ends"),
    [(17, 9.0, 1e6, [1392, 1408]), (16, 9.0, 1e6, [1392, 1407]), (16, 1.0, -1e6, [1400, 1385])],
)
@pytest.mark.parametrize("with_table", [False, True])
def test_frequencies(convert, channels, pixel, width, ends, with_table):
    tables = [frequency_table([[0]], [[width]], int(np.sign(width)))] if with_table else []
    shape = axes(channels=channels, pixel=pixel, width=width)
    assert (
        convert([("UU", 0)], shape, tables=tables).frequencies[0, [0, -1]] / 1e6
    ).tolist() == ends


def test_each_setup_keeps_its_frequencies(convert):
    setups = frequency_table([[0, 1e8], [5e9, 6e9]], [[1e6, -1e6], [2e6, 2e6]])
    window = convert([("FREQSEL", [1, 2, 1])], axes(channels=2, ifs=2), tables=[setups])
    with pytest.raises(elfs.ArgumentError, match="freqsel"):
        _ = window.frequencies
    assert (window.set("freqsel", 1).frequencies / 1e6).tolist() == [[1400, 1401], [1500, 1499]]
    window.clear().set("frequency", 7.4015e9, 8e9)
    assert window.frequencies.tolist() == [[7.402e9]]
    assert window.read()["vis"].tolist() == [[[22 + 23j]]]


def test_sources_visited_in_turn(convert):
    names = table("AIPS SU", {"ID. NO.": [4, 9, 2, 7], "SOURCE": [b"A", b"B ", b"C", b"C"]})
    window = convert([("SOURCE", [4, 9, 2, 9, 7, 4])], tables=[names])
    assert window.set("source", "b").read()["row"].tolist() == [1, 3]
    assert window.clear().set("source", ["C", 4]).read()["row"].tolist() == [0, 2, 4, 5]


@pytest.mark.parametrize("weights", [[0, -1, np.nan, 1, np.inf], [-0.0] * 5])
def test_weights_are_stored_unchanged(convert, weights):
    data = np.float32([[n, np.nan, weight] for n, weight in enumerate(weights)])
    records = convert([("UU", np.zeros(5))], data=data).read()
    assert records["weight"].tobytes() == data[:, 2].tobytes()
    assert records["vis"].tobytes() == data[:, :2].tobytes()


def test_without_weights_every_sample_counts_once(convert):
    records = convert([("UU", [0, 0])], axes(parts=2)).read()
    assert (records["vis"].ravel().tolist(), records["weight"].sum()) == ([1 + 2j, 3 + 4j], 2)


@pytest.mark.parametrize(("bitpix", "kind"), [(16, "c8"), (32, "c16")])
def test_scaled_integers_with_blanks_and_a_weight_scale(convert, bitpix, kind):
    cards = [("BSCALE", 0.5), ("BZERO", 10.0), ("BLANK", -32768)]
    cards += [("HISTORY", "AIPS WTSCAL = 7.0"), ("HISTORY", "AIPS   WTSCAL =  2.5E-01 / note")]
    data = [[2, 4, 60], [-32768, 0, 0]]
    records = convert([("UU", [0, 0])], data=data, bitpix=bitpix, cards=cards).read()
    assert records["vis"].dtype == kind
    assert (records["vis"][0].item(), records["weight"][0].item()) == (11 + 12j, 10)
    assert np.isnan(records["vis"][1].real)


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (0, 2, 1, 3), (0, 3, 2, 1), (0, 4, 2, 3, 5, 1)])
def test_data_axes_in_any_order(convert, order):
    usual = axes(pols=2, channels=4, ifs=3)
    cube = np.arange(72.0).reshape(3, 2, 4, 3, 1, 1)  # In FITS order.
    data = cube.transpose([*order, *sorted({*range(6)} - {*order})]).ravel(order="F")
    setups = frequency_table([[0, 1, 2]], [[1, 1, 1]])
    records = convert([("UU", 0)], [usual[n] for n in order], data, tables=[setups]).read()
    assert records["pol"].tolist() == [-1, -2]
    np.testing.assert_array_equal(records["vis"].imag, cube[1, ..., 0, 0].transpose(0, 2, 1))


def test_other_parameters_and_cards_are_kept(convert):
    cards = [("OBSERVER", "caf\xe9"), ("OBSRA", b"12:30:49.4"), ("OBJECT", "M87"), ("OBJECT", "x")]
    window = convert([("CORR-ID", [5, 6]), ("WEIGHT", [1, 2], 0.1, 0.0)], cards=cards)
    assert window.set("source", "M87").set("corr-id", 6).read()["weight_"].tolist() == [0.2]
    assert window.file.header["fits"]["OBSERVER"] == "caf"


def test_warnings(convert):
    with pytest.warns(elfs.ELFSWarning, match="flag table .* not applied"):
        window = convert([("UU", 0)], tables=[table("AIPS FG", {"SOURCE": [0, 1]})])
    assert len(window.file.side_tables()["AIPS FG"].data) == 2
    with pytest.warns(elfs.ELFSWarning, match="lower sideband"):
        convert([("UU", 0)], axes(channels=2), tables=[frequency_table([[0]], [[1e6]], -1)])
    with pytest.warns(elfs.ELFSWarning, match="no frequency table"):
        assert np.isnan(convert([("UU", 0)], axes(ifs=2)).frequencies).all()


def test_no_rows(tmp_path):
    elfs.simulate_uvfits(tmp_path / "in.fits", 0, channels=3)
    with elfs.convert(tmp_path / "in.fits", tmp_path / "out.plop") as file:
        assert QueryWindow(file).set("antenna", 1).read()["vis"].shape == (0, 1, 3)
        assert "sources" in file.describe()


def test_rows_wide_enough_to_read_their_parameters_alone(convert):
    records = convert([("UU", [1e-6, 2e-6, 3e-6])], axes(pols=2, channels=3000)).read()
    np.testing.assert_array_equal(records["weight"].ravel()[:3], [3, 9, 15])
    np.testing.assert_allclose(records["u"], np.repeat([1e-6, 2e-6, 3e-6], 2) * LIGHT, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"omit": ["DATE"]}, "parameter DATE is missing"),
        ({"shape": axes(parts=1)}, "COMPLEX axis has length 1"),
        ({"shape": axes()[:2]}, "no FREQ axis"),
        ({"shape": [*axes(), ("BEAM", 2, 1.0, 1.0, 1.0)]}, "'BEAM' of length 2"),
        ({"cards": [("BSCALE", b"1.0.0")]}, "BSCALE is not a number"),
        ({"parameters": [("BASELINE", [258, np.nan])]}, "impossible value nan"),
        ({"shape": axes(ifs=2), "tables": [frequency_table([[0]], [[1]])]}, "data have 2"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, options, message):
    source = uvfits(tmp_path / "in.fits", **{"parameters": [("UU", 0)], **options})
    with pytest.raises(elfs.FormatError, match=f"in.fits.*{message}"):
        elfs.convert(source, tmp_path / "out.plop")
    assert list(tmp_path.iterdir()) == [source]


def test_a_truncated_source_is_refused_but_missing_padding_is_not(tmp_path):
    source = uvfits(tmp_path / "in.fits", [("UU", [0, 0])], tables=[antenna_table({1: "A"})])
    whole = source.read_bytes()
    tables = whole.index(b"XTENSION")
    for length in (100, tables - 2870, tables + 200, len(whole) - 2875):
        source.write_bytes(whole[:length])
        with pytest.raises(elfs.CorruptFileError, match="cut short"):
            elfs.convert(source, tmp_path / "out.plop")
    source.write_bytes(whole[:-2000])
    with elfs.convert(source, tmp_path / "out.plop") as file:
        assert file.side_tables()[1].data["ANNAME"][0] == "A"


@pytest.mark.proof
def test_mutated_files_convert_or_are_refused(tmp_path):
    tables = [antenna_table({1: "A", 2: "B"}), frequency_table([[0, 9]], [[1, 1]])]
    tables.append(table("AIPS SU", {"ID. NO.": [1], "SOURCE": [b"A"]}))
    rows = [("UU", [1, 2], 1e-9, 0.0), ("SOURCE", 1), ("FREQSEL", 1)]
    content = uvfits(tmp_path / "in", rows, axes(2, 2, 2), tables=tables).read_bytes()

    def use(mutant):
        (tmp_path / "in").write_bytes(mutant)
        with elfs.convert(tmp_path / "in", tmp_path / "out", overwrite=True) as file:
            QueryWindow(file).set("frequency", 0, None).read()
            file.describe()
            file.side_tables()

    places = [at for at, byte in enumerate(content) if byte not in b" \0"]
    assert survives_mutation(content, use, places, 600 * RecordFileSuite.effort)


def test_the_source_is_never_its_own_target(tmp_path):
    source = uvfits(tmp_path / "in.fits", [("UU", 0)])
    (tmp_path / "link").symlink_to(source)
    with pytest.raises(elfs.ArgumentError, match="both the source and the target"):
        elfs.convert(source, tmp_path / "link", overwrite=True)


@pytest.mark.proof
@pytest.mark.parametrize("main_axis", ["time", "baseline"])
def test_very_many_baselines_convert_within_the_budget(tmp_path, main_axis):
    source = tmp_path / "in.fits"
    elfs.simulate_uvfits(source, 6, channels=8, polarizations=2, antennas=700)
    assert source.stat().st_size > 4 * 64 * 2**20
    grown = peak_memory(
        "file = elfs.convert(*paths, axes=axes, memory='64MiB')",
        "import filetypes.formats.fits_source, filetypes.conversion",
        paths=(source, tmp_path / "out"),
        axes=[main_axis, *({"time", "baseline"} - {main_axis})],
    )
    assert grown < 64 << 20
    with elfs.open(tmp_path / "out") as file:
        assert QueryWindow(file).set("antenna", 700).count_points() == 6 * 699 * 2
    source.unlink()
