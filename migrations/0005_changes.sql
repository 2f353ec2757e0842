-- The facts that began or ended between two positions, so that a diff costs by what changed.
--
-- The conditions exclude no row that matters. They keep the queries that look up a key from using
-- these indexes, since only projections/delta.py states them.

CREATE INDEX acl_nodes_by_since ON projections.acl_nodes (build, since) WHERE since > 0;
CREATE INDEX acl_nodes_by_until ON projections.acl_nodes (build, until) WHERE until > 0;
CREATE INDEX acl_rows_by_since ON projections.acl_rows (build, since) WHERE since > 0;
CREATE INDEX acl_rows_by_until ON projections.acl_rows (build, until) WHERE until > 0;
CREATE INDEX acl_members_by_since ON projections.acl_members (build, since) WHERE since > 0;
CREATE INDEX acl_members_by_until ON projections.acl_members (build, until) WHERE until > 0;
