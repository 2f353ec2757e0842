import pytest
from tlog_scales.tlog import ConsistencyProof, InclusionProof

from ledger.model.errors import Tampered
from ledger.proofs.merkle import (
    EMPTY_ROOT,
    Frontier,
    TreeHash,
    check_consistency,
    check_inclusion,
    leaf_hash,
    prove_consistency,
    prove_inclusion,
    root_of,
)
from tests.support.logs import RFC_LEAVES, numbered, plain_root

RFC_ROOTS = """
    e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855
    6e340b9cffb37a989ca544e6bb780a2c78901d3fb33738768511a30617afa01d
    fac54203e7cc696cf0dfcb42c92a1d9dbaf70ad9e621f4bd8d98662f00e3c125
    aeb6bcfe274b70a14fb067a5e5578264db0fa9b51af5e0ba159158f329e06e77
    d37ee418976dd95753c1c73862b9398fa2a2cf9b4ff0fdfe8b30cd95209614b7
    4e3bbb1f7b478dcfe71fb631631519a3bca12c9aefca1612bfce4c13a86264d4
    76e67dadbcdf1e10e1b74ddc608abd2f98dfb16fbce75277b5232a127f2087ef
    ddb89be403809e325750d3d263cd78929c2942b7942a34b77e122c9594a74c8c
    5dc9da79a70659a9ad559cb701ded9a2ab9d823aad2f4960cfe370eff4604328
"""
ENTRIES = numbered(34)
ROOTS = [plain_root(ENTRIES[:size]) for size in range(len(ENTRIES) + 1)]
OTHER = leaf_hash(b"other")


def subtrees(entries):
    return lambda start, stop: plain_root(entries[start:stop])


def beginnings(proof):
    return " ".join(hash_[:4].hex() for hash_ in proof)


def spoiled(proof):
    yield [*proof, OTHER]
    yield [OTHER, *proof]
    for at, hash_ in enumerate(proof):
        yield proof[:at] + proof[at + 1 :]
        for wrong in (OTHER, hash_[:-1], hash_ + b"\0"):
            yield [*proof[:at], wrong, *proof[at + 1 :]]


def test_roots_match_the_rfc_6962_vectors():
    assert [root_of(map(leaf_hash, RFC_LEAVES[:size])).hex() for size in range(9)] == RFC_ROOTS.split()


@pytest.mark.parametrize(
    ("prove", "first", "size", "expected"),
    [
        (prove_inclusion, 0, 1, ""),
        (prove_inclusion, 0, 8, "96a296d2 5f083f0a 6b47aaf2"),
        (prove_inclusion, 5, 8, "bc1a0643 ca854ea1 d37ee418"),
        (prove_inclusion, 2, 3, "fac54203"),
        (prove_inclusion, 1, 5, "6e340b9c 5f083f0a bc1a0643"),
        (prove_consistency, 1, 8, "96a296d2 5f083f0a 6b47aaf2"),
        (prove_consistency, 6, 8, "0ebc5d34 ca854ea1 d37ee418"),
        (prove_consistency, 2, 5, "5f083f0a bc1a0643"),
        (prove_consistency, 4, 8, "6b47aaf2"),
    ],
)
def test_proofs_match_the_rfc_6962_vectors(prove, first, size, expected):
    assert beginnings(prove(first, size, subtrees(RFC_LEAVES))) == expected


def test_every_proof_of_a_small_tree_passes_our_check_and_someone_elses():
    for size, root in enumerate(ROOTS):
        for index in range(size):
            proof, leaf = prove_inclusion(index, size, subtrees(ENTRIES)), leaf_hash(ENTRIES[index])
            check_inclusion(index, size, leaf, root, proof)
            InclusionProof(index, size, proof).check(leaf, root)
        for old_size in range(size + 1):
            proof = prove_consistency(old_size, size, subtrees(ENTRIES))
            check_consistency(old_size, ROOTS[old_size], size, root, proof)
            ConsistencyProof(old_size, size, proof).check(ROOTS[old_size], root)


def test_an_inclusion_proof_proves_nothing_else():
    for size, root in enumerate(ROOTS[:14]):
        for index in range(size):
            proof, leaf = prove_inclusion(index, size, subtrees(ENTRIES)), leaf_hash(ENTRIES[index])
            claims = [(index, size, leaf, root, wrong) for wrong in spoiled(proof)]
            claims += [(index, size, OTHER, root, proof), (index, size, leaf, OTHER, proof)]
            claims += [(other, size, leaf, root, proof) for other in range(-1, size + 2) if other != index]
            for claim in claims:
                with pytest.raises(Tampered):
                    check_inclusion(*claim)


def test_a_consistency_proof_proves_nothing_else():
    for size, root in enumerate(ROOTS[:14]):
        for old, old_root in enumerate(ROOTS[: size + 1]):
            proof = prove_consistency(old, size, subtrees(ENTRIES))
            claims = [(old, old_root, size, root, wrong) for wrong in spoiled(proof)]
            claims.append((old, OTHER, size, root, proof))
            if old or not size:
                claims.append((old, old_root, size, OTHER, proof))
            if old < size:
                claims.append((size, root, old, old_root, proof))
            if 0 < old < size:
                claims.append((old, old_root, size, root, []))
            for claim in claims:
                with pytest.raises(Tampered):
                    check_consistency(*claim)


def test_a_frontier_reports_each_hash_it_completes_at_a_tile_level():
    entries = numbered(65_536 + 300)
    tree, completed = Frontier(), []
    for start in range(0, len(entries), 1000):
        tree = Frontier(tree.size, tuple(tree.hashes))
        completed += tree.extend(map(leaf_hash, entries[start : start + 1000]))
    assert tree.root() == plain_root(entries)
    assert [hash_[:2] for hash_ in completed] == [*((1, index) for index in range(256)), (2, 0), (1, 256)]
    assert completed[3] == TreeHash(1, 3, plain_root(entries[768:1024]))
    assert completed[256].hash == tree.hashes[0]


def test_extending_a_copy_leaves_the_frontier_as_it_was():
    tree = Frontier()
    tree.copy().extend([OTHER])
    assert (tree.size, tree.root()) == (0, EMPTY_ROOT)


def test_a_frontier_has_one_hash_for_each_bit_of_its_size():
    with pytest.raises(Tampered, match="1 hashes cannot stand for 3 entries"):
        Frontier(3, [OTHER])
