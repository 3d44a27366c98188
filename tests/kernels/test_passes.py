"""The three passes against NumPy and plain Python: from a descriptor, by a feed, and as twins."""

import os
import tempfile
from contextlib import contextmanager

import numpy as np
import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st

from elfs import kernels
from elfs.kernels import reference_passes
from elfs.kernels.passing import EXACT, RAGGED

native = pytest.importorskip("elfs.kernels._native")
seeds, widths = st.integers(0, 9999), st.sampled_from([1, 2, 4, 8])
ways = pytest.mark.parametrize("way", ["read", "fed", "numpy"])


def module(way):
    return reference_passes if way == "numpy" else native


def ints(*values):
    return np.array(values, "i8")


def feed_of(pages, asked):
    def feed(listed):
        numbers = np.frombuffer(listed, "i8").reshape(2, -1)[0].tolist()
        asked.extend(numbers)
        lengths = ints(*(len(pages[n]) for n in numbers))
        data = np.frombuffer(b"".join(pages[n] for n in numbers), "u1")
        return data, lengths.cumsum() - lengths, lengths

    return feed


@contextmanager
def streams(way, asked=None):
    """Gives a function that stores some pages, and returns their stream."""
    asked = [] if asked is None else asked

    def store(pages, packing=EXACT, stored=None):
        stored, pointers = stored or pages, np.zeros((len(pages), 2), "i8")
        for number, page in enumerate(stored):
            file.write(b"." * (number % 5 == 0))
            pointers[number] = file.tell(), kernels.checksum(page)
            file.write(page)
        lengths = np.array(list(map(len, stored)), "u4")
        descriptor = file.fileno() if way == "read" else -1
        return feed_of(pages, asked), descriptor, pointers, lengths, packing

    with tempfile.TemporaryFile(buffering=0) as file:
        yield store


def paged(rows, counts):
    return [own.tobytes() for own in np.split(rows, counts.cumsum()[:-1])]


@ways
@given(seeds, st.sampled_from([3, 40, 700]), st.sampled_from([1, 5, 33, 64, 130, 1500]))
def test_records_are_filtered_and_copied(way, seed, most, width):
    random = np.random.default_rng(seed)
    counts = random.integers(0, most, 9)
    before = np.append(0, counts.cumsum())
    keys = np.zeros(before[-1], [("pad", "u1"), ("key", "i2"), ("other", "f4")])
    keys["key"], keys["other"] = random.integers(0, 30, (2, len(keys)))
    wide = random.integers(0, 256, (len(keys), width), "u1")
    inside, mask, asked = random.random(9) < 0.3, np.ones(len(keys), bool), []
    low, skip = int(random.integers(34)), int(random.integers(width))
    is_met = (np.isin(keys["key"], [2, 3, 4]) | (keys["key"] >= 20)) & (keys["other"] >= low)
    is_met |= inside.repeat(counts)
    out = np.zeros(len(keys), [("key", "i2"), ("wide", "u1", (width - skip,))])
    conditions = (1, "i", np.array([2, 4, 20, 99], "i2")), (3, "f", np.array([low, 99], "f4"))
    with streams(way, asked) as store:
        parts = (
            ((store(paged(keys, counts)),), 7, 0, conditions, ((ints(1, 0, 2), out),)),
            ((store(paged(wide, counts)),), width, 0, (), ((ints(skip, 2, width - skip), out),)),
        )
        rows = np.arange(9), before + 5, inside, mask, None, None, None
        count, cost = module(way).pass_records(parts, *rows)
    assert (count, mask.tolist()) == (is_met.sum(), is_met.tolist())
    assert np.array_equal(out["key"][:count], keys["key"][is_met])
    assert np.array_equal(out["wide"][:count], wide[is_met, skip:])
    hit = np.unique(np.arange(9).repeat(counts)[is_met])
    if way == "read":
        assert (asked, cost[2]) == ([], keys.nbytes + counts[hit].sum() * width)
    else:
        assert asked == [*counts.nonzero()[0], *hit]


@ways
@given(seeds, st.booleans(), st.booleans())
def test_records_go_to_their_places_in_any_order_of_pages(way, seed, is_masked, is_placed):
    random = np.random.default_rng(seed)
    counts = random.integers(1, 300, 12)
    before, values = np.append(0, counts.cumsum()), random.random(counts.sum())
    mask = random.random(len(values)) < (0.6 if is_masked else 1)
    firsts = np.append(0, mask.cumsum())[before]
    places = random.permutation(firsts[-1]) if is_placed else None
    out, tags = np.zeros(firsts[-1]), np.zeros(firsts[-1], [("held", "f8"), ("same", "u1")])
    with streams(way) as store:
        parts = (
            ((store(paged(values, counts)),), 8, 0, (), ((ints(0, 0, 8), out),)),
            (-values, 8, 0, (), ((ints(0, 0, 8), tags),)),
            (np.broadcast_to(np.uint8(7), 2), 1, 0, (), ((ints(0, 8, 1), tags),)),
        )
        for order in np.split(random.permutation(12), [5]):
            rows = np.arange(12), before, np.zeros(12, bool), mask, order, firsts, places
            module(way).pass_records(parts, *rows)
    assert np.array_equal(out[places] if is_placed else out, values[mask])
    assert tags.tolist() == [(-value, 7) for value in out]


@ways
@pytest.mark.parametrize(("width", "run"), [(8, 8), (39, 13), (130, 130)])
def test_signs_are_joined_to_each_form_of_magnitudes(way, width, run):
    random = np.random.default_rng(width)
    forms = [random.random(size, "f4") for size in (1, 2 * width // run, 2 * width, 1)]
    is_negative = random.random((4, 2, width)) < np.c_[[0.5, 1, 0.1, 0]][..., None]
    signs = [np.packbits(one, 1, "little").tobytes() * bool(one.any()) for one in is_negative]
    out = np.zeros(8, [("pad", "u1"), ("values", "f4", width)])
    with streams(way) as store:
        source = store([one.tobytes() for one in forms], RAGGED), store(signs, RAGGED)
        part = source, 4 * width, run, (), ((ints(0, 1, 4 * width), out),)
        module(way).pass_records(
            (part,), np.arange(4), np.arange(0, 9, 2), np.ones(4, bool), None, None, None, None
        )
    plain = np.stack([one.repeat(2 * width // len(one)) for one in forms]).reshape(4, 2, width)
    assert np.array_equal(out["values"].ravel(), np.where(is_negative, -plain, plain).ravel())


@ways
@given(seeds, st.sampled_from(["u1", "i2", "f4", "f8", "c16"]))
def test_blocks_are_decoded_and_cut_to_a_box(way, seed, kind):
    random, size = np.random.default_rng(seed), np.dtype(kind).itemsize
    whole = random.integers(0, 3, (3, 4, 16, 20)).astype(kind)
    whole[1, 2] = 9
    pages = [b"" if (one == 9).all() else one.tobytes() for one in whole.reshape(12, -1)]
    stored = [
        zstandard.compress(np.frombuffer(page, "u1").reshape(-1, size).T.tobytes())
        if page and number % 2
        else page
        for number, page in enumerate(pages)
    ]
    box = [np.flatnonzero(random.random(n) < random.uniform(0.3, 1.5)) for n in (48, 80)]
    _, *offsets, met, boxes = kernels.cover_box(box, (16, 20), (3, 4), size)
    out, rows, asked = np.zeros(list(map(len, box)), kind), np.zeros((12, 320), kind), []
    has_zstd = kernels.has_zstd()
    with streams(way, asked) as store:
        given = store(pages, size, stored), met, None, 320 * size, np.array([9], kind)
        module(way).pass_blocks(*given, out, (boxes, *offsets, 2))
        order = random.permutation(12)
        module(way).pass_blocks(given[0], np.arange(12), order, *given[3:], rows, None)
    assert np.array_equal(out, whole.transpose(0, 2, 1, 3).reshape(48, 80)[np.ix_(*box)])
    assert np.array_equal(rows, whole.reshape(12, -1))
    assert has_zstd or not os.environ.get("CI")
    assert bool(asked) == (way != "read" or not has_zstd)


@pytest.mark.parametrize("fault", ["checksum", "past the end", "too long", "frame", "closed"])
def test_a_page_in_trouble_is_asked_of_the_feed(fault):
    pages, out, asked = [bytes([n]) * 300 for n in range(4)], np.zeros((4, 300), "u1"), []
    stored = [*pages[:2], b"not a frame" if fault == "frame" else pages[2], pages[3]]
    with streams("read", asked) as store:
        feed, descriptor, pointers, lengths, packing = store(pages, 1, stored)
        pointers[2] += {"checksum": (0, 1), "past the end": (10**6, 0)}.get(fault, 0)
        lengths[2] += fault == "too long"
        stream = feed, 10**6 if fault == "closed" else descriptor, pointers, lengths, packing
        native.pass_blocks(stream, np.arange(4), None, 300, out[0, :1], out, None)
    assert asked == ([0, 1, 2, 3] if fault == "closed" else [2])
    assert out.tobytes() == b"".join(pages)


def test_an_error_of_the_feed_ends_the_pass():
    def feed(listed):
        raise KeyboardInterrupt

    out = np.zeros(4, "u1")
    with pytest.raises(KeyboardInterrupt):
        native.pass_blocks((feed, -1, None, None, 0), ints(0), None, 4, out, out, None)


def stored_packets(store, codes, keys, counts, shift, has_planes):
    """A variable of unsigned integers, whose pages of one byte throughout are not stored."""
    index, lengths = kernels.encode_gaps(codes, counts, shift)
    pages, table = [], []
    for gaps, own, places in zip(
        paged(index, lengths),
        *(np.split(one, counts.cumsum()[:-1]) for one in (keys, codes)),
        strict=True,
    ):
        columns = kernels.split_planes(own) if has_planes else [own]
        pages += [gaps, *(one.tobytes() * bool((one != one[0]).any()) for one in columns)]
        ends = places[0] >> shift, places[-1] >> shift, own.min(), own.max()
        table.append([len(gaps), len(own), *map(int, ends), 0])
    stream = store(pages)
    return stream, stream, np.array(table, "u8").view("i8"), has_planes, (keys.itemsize, 0, 0, 0)


@ways
@given(seeds, widths, st.lists(st.integers(0, 3), min_size=1, max_size=6), st.integers(0, 3))
def test_packets_give_the_points_in_a_region_and_some_intervals(way, seed, width, bits, intervals):
    random, shift = np.random.default_rng(seed), sum(bits)
    widest_gap = random.choice([2, 300, 9000]) if shift > 6 else 9
    codes = random.integers(1, widest_gap, random.integers(1, 1500)).cumsum()
    counts = np.diff(np.unique([0, *random.integers(len(codes), size=3), len(codes)]))
    base, span = random.integers(0, 256**width, dtype="u8"), 2 ** int(random.integers(8 * width))
    keys = (base + random.integers(0, 1 + span, len(codes), "u8")).astype(f"u{width}")
    ends = np.unique(random.choice(keys, 2 * intervals)).astype("u8")
    bounds = (ends.repeat(2) if len(ends) % 2 else ends) if intervals else None
    is_whole, has_planes, has_marks = (random.random(3) < (0.5, 0.7, 0.2)).tolist()
    patch_rows = random.integers(is_whole - 1, 4, (codes[-1] >> shift) + 1)
    rows = random.integers(0, 9, (4, 1 + len(bits)))
    maps = random.integers(0 if is_whole else -40, 99, 16)
    marks, expected = random.random(700) < 0.5 if has_marks else None, []
    for key, code in zip(keys.tolist(), codes.tolist(), strict=True):
        offset, *starts = rows[row := patch_rows[code >> shift]]
        place = (
            offset + maps[np.add(starts, np.unravel_index(code % 2**shift, 2 ** ints(*bits)))].sum()
        )
        is_met = bounds is None or any(a <= key <= b for a, b in bounds.reshape(-1, 2).tolist())
        if row >= 0 and place >= 0 and is_met and (marks is None or marks[place]):
            expected.append((place, key))
    places, out = (
        np.empty(len(codes), "i8"),
        np.zeros(len(codes), [("", "u1"), ("key", keys.dtype)]),
    )
    chosen = np.arange(len(counts)), np.full(len(counts), is_whole), np.zeros(len(counts), bool)
    with streams(way) as store:
        variable = stored_packets(store, codes, keys, counts, shift, has_planes)
        given = variable, chosen, (ints(*bits), patch_rows, rows.ravel(), maps), bounds, marks
        count, _ = module(way).pass_packets(*given, places, ((out["key"], width),), False)
        scattered = np.zeros(700, keys.dtype)
        module(way).pass_packets(*given, None, ((scattered, width),), True)
    assert list(zip(places[:count], out["key"][:count].tolist(), strict=True)) == expected
    assert scattered.tolist() == [dict(expected).get(place, 0) for place in range(700)]


def fed(*pages, packing=EXACT):
    return feed_of(list(map(bytes, pages)), []), -1, None, None, packing


BYTES, KEY = np.zeros(8, "u1"), (0, "u", np.array([0, 9], "u1"))


def records(source=None, width=4, run=0, conditions=(), pieces=(0, 0, 4), room=2, **changes):
    copy = ints(*pieces), np.zeros(room, f"V{width}")
    part = (fed(8),) if source is None else source, width, run, conditions, (copy,)
    rows = {"pages": ints(0), "before": ints(0, 2), "inside": np.zeros(1, bool)}
    rows |= dict.fromkeys(["mask", "order", "firsts", "places"]) | changes
    return "pass_records", ((part,), *rows.values())


def blocks(page=8, chosen=None, size=8, fill=BYTES[:1], out=BYTES, boxes=None):
    return "pass_blocks", (fed(page), ints(0), chosen, size, fill, out, boxes)


def packets(index=(0, 0), row=(2, 2, 0, 0), number=0, bits=1, patch=0, start=0, **changes):
    stream = fed(index, (1, 2))
    variable = stream, stream, ints(*row, 1, 2, 0), True, (1, 0, 0, 0)
    chosen = ints(number), np.ones(1, bool), np.ones(1, bool)
    region = ints(bits), ints(patch), ints(0, start), ints(0, 1)
    rest = {"bounds": None, "marks": None, "places": ints(0, 0), "outputs": ((BYTES, 1),)}
    return "pass_packets", (variable, chosen, region, *(rest | changes).values(), True)


def signed(magnitudes, signs):
    source = fed(magnitudes, packing=RAGGED), fed(signs, packing=RAGGED)
    return records(source, 32, 8)


@pytest.mark.parametrize(("kernel", "arguments"), [records(), blocks(), packets(), signed(4, 2)])
def test_the_arguments_that_the_next_test_spoils_are_sound(kernel, arguments):
    assert getattr(native, kernel)(*arguments)[0] == (0 if kernel == "pass_blocks" else 2)


@pytest.mark.parametrize(
    ("kernel", "arguments"),
    [
        records((fed(7),)),
        records((fed(9),)),
        records((fed(0),)),
        records(np.zeros(1, "V4")),
        records(pieces=(1, 0, 4)),
        records(pieces=(0, 1, 4)),
        records(room=1),
        records(conditions=((4, *KEY[1:]),)),
        records(conditions=((0, "c", KEY[2]),)),
        records(conditions=(KEY,), mask=np.zeros(1, bool)),
        records(before=ints(0, -2)),
        records(before=ints(0)),
        records(order=ints(1)),
        records(firsts=ints(1)),
        records(places=ints(0, 2)),
        records(places=ints(0, -1)),
        records(places=ints(0)),
        signed(12, 0),
        signed(0, 0),
        signed(4, 1),
        blocks(page=7),
        blocks(chosen=ints(1)),
        blocks(size=0),
        blocks(fill=BYTES[:0]),
        blocks(out=BYTES[:7]),
        blocks(boxes=(ints(0, 0, 0, 1), ints(8), ints(0), 1)),
        blocks(boxes=(ints(0, 0, 0, 1), ints(0), ints(8), 1)),
        blocks(boxes=(ints(0, 0, 0), ints(0), ints(0), 1)),
        packets(index=(0, 255)),
        packets(index=(240, 0)),
        packets(row=(3, 2, 0, 0)),
        packets(row=(2, 2, 0, 1)),
        packets(row=(2, -1, 0, 0)),
        packets(number=1),
        packets(bits=31),
        packets(patch=1),
        packets(start=1),
        packets(marks=np.ones(1, bool)),
        packets(places=ints(0)),
        packets(outputs=((BYTES[:1], 1),)),
        packets(outputs=((BYTES, 2),)),
    ],
)
def test_bad_lengths_and_indices_are_refused(kernel, arguments):
    with pytest.raises(ValueError, match=r"outside|differ|range|impossible"):
        getattr(native, kernel)(*arguments)
