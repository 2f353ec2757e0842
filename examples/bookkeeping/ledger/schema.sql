CREATE TABLE books (
    id text PRIMARY KEY,
    owner text NOT NULL
);

CREATE TABLE shares (
    book text REFERENCES books ON DELETE CASCADE,
    principal text,
    permission text,
    PRIMARY KEY (book, principal, permission)
);

CREATE TABLE members (
    team text,
    member text,
    PRIMARY KEY (team, member)
);
