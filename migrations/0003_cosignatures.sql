-- What witnesses have signed. These rows are no part of the log, and are verified when they are read.

CREATE SCHEMA witness;

-- The last checkpoint of each ledger that each witness cosigned, with that witness's signature line.
CREATE TABLE witness.cosignatures (
    size   bigint NOT NULL,
    ledger text COLLATE "C" NOT NULL,
    vkey   text COLLATE "C" NOT NULL,
    note   bytea NOT NULL,
    PRIMARY KEY (ledger, vkey)
);
