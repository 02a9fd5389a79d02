import numpy as np
import pytest
from scipy import signal

import flow
import graphs
from blocks import FIR, Decimator
from graphs import design
from support.multirate_checks import assert_exact, channel_filters, close, error_db, noise, noted_db, poor


def delayed(matrix, lag):
    return np.concatenate([np.zeros((lag, *matrix.shape)), matrix[None]])


def lattice_filters(size, order, dtype=float):
    bank = graphs.householder_lattice(noise((order, size), 3, dtype))
    return channel_filters(bank.analysis, size, size * (order + 1))


@pytest.mark.parametrize("hop", [1, 2, 3, 6])
def test_serializer_at_every_valid_hop(hop):
    assert_exact(graphs.serializer(6, hop), 5, 6 / hop)


def test_serializer_gives_the_newest_sample_first():
    close(graphs.serializer(3).analysis.run(np.arange(1, 8)), [[1, 0, 0], [4, 3, 2], [7, 6, 5]])


@pytest.mark.parametrize("hop", [1, 2, 4])
def test_polyphase_bank_gain_and_delay(hop):
    h = lattice_filters(4, 2)
    e = flow.polyphase_matrix(FIR(h) >> Decimator(4))
    r = e[::-1].transpose(0, 2, 1)
    bank, x = graphs.polyphase_bank(e, 3 * r, hop), noise(50)
    assert_exact(bank, 3 + 2 * 4, 3 * 4 / hop)
    close(bank.analysis.run(x), np.stack([signal.lfilter(taps, 1, x)[::hop] for taps in h], axis=1))


def test_shifted_identity_adds_its_column_to_the_delay():
    p = np.array([np.eye(4, k=3), np.eye(4, k=-1)])
    assert flow.is_pseudo_circulant(p)
    assert_exact(graphs.polyphase_bank(delayed(np.eye(4), 2), p), 14)


def test_pseudocirculant_product_is_alias_free_but_not_exact():
    row, x = noise(3), noise(60)
    p = sum(c * np.array([np.eye(3, k=j), np.eye(3, k=j - 3)]) for j, c in enumerate(row))
    bank = poor(graphs.polyphase_bank, np.eye(3), p)
    close(bank.round_trip.run(x), signal.lfilter([0, 0, *row], 1, x))
    assert "not a delay" in bank.note
    p[0, 1, 1] += 1e-6
    assert not flow.is_pseudo_circulant(p)
    assert "aliasing remains" in poor(graphs.polyphase_bank, np.eye(3), p).note


def test_lifting_step_is_inverted_with_no_added_delay():
    assert_exact(graphs.polyphase_bank([[[1, 0], [-0.5, 1]], [[0, 0], [-0.5, 0]]]), 1)


def test_an_inverse_of_higher_order_than_the_analysis():
    assert_exact(graphs.polyphase_bank([np.eye(6), np.eye(6, k=1)]), 5)
    assert_exact(graphs.polyphase_bank([np.eye(4, k=1), np.eye(4)]), 3 + 4 * 4)


def test_inverses_are_found():
    assert_exact(graphs.polyphase_bank(np.fft.fft(np.eye(5)) / np.sqrt(5)), 4)
    assert_exact(graphs.polyphase_bank(noise((5, 3))), 2)
    assert_exact(graphs.filter_bank(design.biorthogonal_pair("9/7")), 7)
    assert_exact(graphs.filter_bank(lattice_filters(4, 1, complex), 2), 7)
    assert_exact(graphs.filter_bank([[2.0]]), 0)


def test_power_complementary_is_not_enough():
    h = [[0.5, 0, 0.5], [0.5, 0, -0.5]]
    assert not flow.is_paraunitary(FIR(h) >> Decimator(2))
    bank = graphs.filter_bank(h)
    assert bank.synthesis is None
    assert "det E(z)" in bank.note
    assert_exact(graphs.filter_bank(h, 1), 2)


def test_banks_with_no_fir_inverse_say_why():
    assert "no FIR synthesis" in graphs.polyphase_bank(noise((2, 3, 3))).note
    assert "cannot carry" in graphs.polyphase_bank(noise((2, 3))).note
    assert "only 3/4" in graphs.filter_bank([[1, 1], [1, -1]], [2, 4]).note


def test_rotation_lattice_gives_daubechies():
    bank = graphs.rotation_lattice([np.pi / 3, -np.pi / 12])
    close(channel_filters(bank.analysis, 2, 4)[0], [0.48296291, 0.83651630, 0.22414387, -0.12940952], 5e-9)
    assert bank.centers[0] < 0.25 < bank.centers[1]


@pytest.mark.parametrize("count", [1, 2, 7])
def test_rotation_lattice_is_exact_for_any_angles(count):
    assert_exact(graphs.rotation_lattice(noise(count)), 2 * count - 1)


@pytest.mark.parametrize(("size", "order", "dtype"), [(2, 1, float), (5, 3, float), (3, 2, complex)])
def test_householder_lattice_is_paraunitary(size, order, dtype):
    unitary = np.linalg.qr(noise((size, size), 1, dtype))[0]
    bank = graphs.householder_lattice(noise((order, size), 2, dtype), unitary)
    assert_exact(bank, size * (order + 1) - 1)
    e = flow.polyphase_matrix(bank.analysis)
    assert flow.is_paraunitary(e, tol=1e-12).value == pytest.approx(1, abs=1e-12)
    assert flow.is_paraunitary(e, tol=1e-12)
    e[:, 0] *= 1 + 1e-9
    assert not flow.is_paraunitary(e, tol=1e-12)
    for hm in flow.alias_component_matrix(bank.analysis, [0.0, 0.13]):
        close(hm.conj().T @ hm, size * np.eye(size))


def test_alias_matrix_shifts_down_in_frequency():
    hm = flow.alias_component_matrix(graphs.filter_bank([[1, 2, 3j]], 3).analysis, [0.1])
    close(hm[0, :, 0], signal.freqz([1, 2, 3j], worN=0.1 - np.arange(3) / 3, fs=1)[1])


@pytest.mark.parametrize(("wavelet", "delay"), [("haar", 7), ("5/3", 21), ("db4", 49)])
def test_flattened_tree_equals_the_tree(wavelet, delay):
    analysis, factors, synthesis = design.tree_filters(wavelet, 3)
    flat, x = graphs.filter_bank(analysis, factors, synthesis), noise(131)
    assert factors == [2, 4, 8, 8]
    assert_exact(flat, delay)
    for found, expected in zip(
        flat.analysis.run(x), graphs.wavelet_tree(wavelet, 3).analysis.run(x), strict=True
    ):
        close(found, expected)


def test_orthogonal_filters_at_different_rates_are_inverted():
    assert_exact(graphs.filter_bank(*design.tree_filters("db2", 3)[:2]), 21)


def test_critical_sampling_alone_does_not_reconstruct():
    h = [signal.firwin(61, edges, pass_zero=k == 0) for k, edges in enumerate([1 / 2, [1 / 2, 5 / 6], 5 / 6])]
    bank = poor(graphs.filter_bank, h, [2, 3, 6], [n * taps for n, taps in zip([2, 3, 6], h, strict=True)])
    relative_to_output = -10 * np.log10(1 + 10 ** (-error_db(bank) / 10))
    assert noted_db(bank) == pytest.approx(relative_to_output, abs=0.3)
    assert noted_db(bank) > -20


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: graphs.serializer(6, 4), "does not divide"),
        (lambda: graphs.polyphase_bank(np.eye(6), hop=4), "does not divide"),
        (lambda: graphs.polyphase_bank(np.eye(3), np.eye(2)), "must be 3×3"),
        (lambda: graphs.filter_bank([[1], [1]], [2, 2, 2]), "3 factors"),
        (lambda: graphs.filter_bank([[1], [1]], 2, [[1]]), "1 synthesis"),
        (lambda: graphs.filter_bank([]), "sequence of filters"),
        (lambda: graphs.filter_bank([1, 2, 3]), "sequence of filters"),
        (lambda: graphs.filter_bank([np.ones(9000)], 9000, [np.ones(9000)]), "too large"),
        (lambda: graphs.householder_lattice([[0, 0]]), "must not be zero"),
        (lambda: graphs.householder_lattice([[1, 0]], [[1, 1], [0, 1]]), "unitary must be"),
    ],
)
def test_bad_designs_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_bank_typed_in_to_ten_digits_blames_the_digits():
    taps = flow.polyphase_matrix(graphs.elt(8).analysis).transpose(1, 0, 2).reshape(8, -1).round(10)
    bank = graphs.filter_bank(taps, 8)
    assert "too few digits" in bank.note
    assert graphs.derive_synthesis(bank).exact
