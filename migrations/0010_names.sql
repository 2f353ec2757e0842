-- People's names, which the log holds only commitments to. docs/names.md explains how they are erased.

CREATE SCHEMA names;

-- One principal's names, encrypted. `position` is that of the entry which commits to them.
CREATE TABLE names.sealed (
    position   bigint NOT NULL,
    generation bigint NOT NULL,
    ledger     text COLLATE "C" NOT NULL,
    principal  text COLLATE "C" NOT NULL,
    key_id     bytea NOT NULL,
    ciphertext bytea NOT NULL,
    PRIMARY KEY (ledger, principal)
);

-- The keys, by which nodes share them. A key must leave no copy behind. So the table is kept out of the WAL and
-- of the statistics, has no index, and is only ever rewritten by TRUNCATE. A crash empties it, and nodes refill it.
CREATE UNLOGGED TABLE names.keys (
    generation bigint NOT NULL,
    ledger     text COLLATE "C" NOT NULL,
    secret     bytea NOT NULL
);
ALTER TABLE names.keys ALTER COLUMN secret SET STATISTICS 0;
