-- +goose Up

-- Firewalls, security groups, address sets, and the rest of a port's policy. The tables
-- and their triggers follow the pattern of the first two migrations.

ALTER TABLE ports ADD COLUMN max_connections INTEGER
    CHECK (max_connections = CAST(max_connections AS INTEGER) AND max_connections BETWEEN 1 AND 2097152);

CREATE TABLE address_sets (
    id         INTEGER PRIMARY KEY AUTOINCREMENT CHECK (id > 0),
    network_id INTEGER NOT NULL,
    name       VARCHAR(63) NOT NULL,
    CONSTRAINT name_has_up_to_63_letters_digits_dots_dashes_or_underscores CHECK (
        name GLOB '[0-9A-Za-z]*' AND name NOT GLOB '*[^0-9A-Za-z._-]*' AND length(name) <= 63),
    UNIQUE (network_id, id),
    UNIQUE (network_id, name),
    FOREIGN KEY (network_id) REFERENCES networks (id)
);

CREATE TABLE set_addresses (
    id         INTEGER PRIMARY KEY AUTOINCREMENT CHECK (id > 0),
    network_id INTEGER,
    set_id     INTEGER NOT NULL,
    prefix     VARCHAR(49) NOT NULL,
    CONSTRAINT prefix_is_an_address_or_a_prefix_in_lower_case CHECK (prefix <> '' AND prefix NOT GLOB '*[^0-9a-f.:/]*'),
    UNIQUE (network_id, set_id, prefix),
    FOREIGN KEY (network_id, set_id) REFERENCES address_sets (network_id, id)
);

CREATE TABLE security_groups (
    id         INTEGER PRIMARY KEY AUTOINCREMENT CHECK (id > 0),
    network_id INTEGER NOT NULL,
    name       VARCHAR(63) NOT NULL,
    CONSTRAINT name_has_up_to_63_letters_digits_dots_dashes_or_underscores CHECK (
        name GLOB '[0-9A-Za-z]*' AND name NOT GLOB '*[^0-9A-Za-z._-]*' AND length(name) <= 63),
    UNIQUE (network_id, id),
    UNIQUE (network_id, name),
    FOREIGN KEY (network_id) REFERENCES networks (id)
);

-- The groups of a port count in order of position, and then of id.
CREATE TABLE group_members (
    id         INTEGER PRIMARY KEY AUTOINCREMENT CHECK (id > 0),
    network_id INTEGER,
    port_id    INTEGER NOT NULL,
    group_id   INTEGER NOT NULL,
    position   BIGINT NOT NULL DEFAULT 0 CHECK (typeof(position) = 'integer' AND position >= 0),
    UNIQUE (network_id, port_id, group_id),
    FOREIGN KEY (network_id, port_id) REFERENCES ports (network_id, id),
    FOREIGN KEY (network_id, group_id) REFERENCES security_groups (network_id, id)
);
CREATE INDEX members_by_group ON group_members (network_id, group_id);

CREATE TABLE allowed_addresses (
    id         INTEGER PRIMARY KEY AUTOINCREMENT CHECK (id > 0),
    network_id INTEGER,
    port_id    INTEGER NOT NULL,
    prefix     VARCHAR(49) NOT NULL,
    CONSTRAINT prefix_is_an_address_or_a_prefix_in_lower_case CHECK (prefix <> '' AND prefix NOT GLOB '*[^0-9a-f.:/]*'),
    UNIQUE (network_id, port_id, prefix),
    FOREIGN KEY (network_id, port_id) REFERENCES ports (network_id, id)
);

-- A row lists one direction, which then denies what its rules do not allow. So deleting
-- the last rule opens nothing.
CREATE TABLE firewalls (
    id         INTEGER PRIMARY KEY AUTOINCREMENT CHECK (id > 0),
    network_id INTEGER,
    port_id    INTEGER,
    node_id    INTEGER, -- a switch
    group_id   INTEGER,
    direction  VARCHAR(16) NOT NULL,
    CONSTRAINT direction_is_in_or_out CHECK (direction IN ('in', 'out')),
    CONSTRAINT firewall_has_one_of_port_id_node_id_and_group_id CHECK (
        (port_id IS NOT NULL) + (node_id IS NOT NULL) + (group_id IS NOT NULL) = 1),
    UNIQUE (network_id, id),
    UNIQUE (network_id, port_id, direction),
    UNIQUE (network_id, node_id, direction),
    UNIQUE (network_id, group_id, direction),
    FOREIGN KEY (network_id, port_id) REFERENCES ports (network_id, id),
    FOREIGN KEY (network_id, node_id) REFERENCES nodes (network_id, id),
    FOREIGN KEY (network_id, group_id) REFERENCES security_groups (network_id, id)
);

-- Rules count in order of position, and then of id. A rule is one row, so that no delete
-- can widen it. Its lists have commas between their items, and NULL matches all.
CREATE TABLE firewall_rules (
    id          INTEGER PRIMARY KEY AUTOINCREMENT CHECK (id > 0),
    network_id  INTEGER,
    firewall_id INTEGER NOT NULL,
    position    BIGINT NOT NULL CHECK (typeof(position) = 'integer' AND position >= 0),
    verdict     VARCHAR(16) NOT NULL,
    protocol    VARCHAR(16) NOT NULL DEFAULT 'any',
    from_peers  TEXT,
    src_ports   TEXT,
    to_peers    TEXT,
    dst_ports   TEXT,
    log         BOOLEAN NOT NULL DEFAULT 0 CHECK (log IN (0, 1)),
    CONSTRAINT verdict_is_allow_deny_or_reject CHECK (verdict IN ('allow', 'deny', 'reject')),
    CONSTRAINT protocol_is_a_name_in_lower_case_or_a_number CHECK (protocol <> '' AND protocol NOT GLOB '*[^0-9a-z-]*'),
    CONSTRAINT from_peers_is_null_or_lists_addresses_prefixes_or_names CHECK (from_peers <> '' AND from_peers NOT GLOB '*[^0-9A-Za-z._:/, -]*'),
    CONSTRAINT to_peers_is_null_or_lists_addresses_prefixes_or_names CHECK (to_peers <> '' AND to_peers NOT GLOB '*[^0-9A-Za-z._:/, -]*'),
    CONSTRAINT src_ports_is_null_or_lists_numbers_or_ranges CHECK (src_ports <> '' AND src_ports NOT GLOB '*[^0-9, -]*'),
    CONSTRAINT dst_ports_is_null_or_lists_numbers_or_ranges CHECK (dst_ports <> '' AND dst_ports NOT GLOB '*[^0-9, -]*'),
    CONSTRAINT only_tcp_udp_and_sctp_have_ports CHECK (
        protocol IN ('tcp', 'udp', 'sctp', '6', '17', '132') OR src_ports IS NULL AND dst_ports IS NULL),
    FOREIGN KEY (network_id, firewall_id) REFERENCES firewalls (network_id, id)
);
CREATE INDEX rules_by_firewall ON firewall_rules (network_id, firewall_id);

CREATE VIEW firewall_names AS
SELECT t.name AS tenant, w.name AS network, COALESCE(e.kind, s.kind, 'group') AS kind, COALESCE(e.name, s.name, g.name) AS name,
       p.number AS number, f.direction AS direction, f.id AS firewall_id, w.id AS network_id
FROM tenants t
JOIN networks w ON w.tenant_id = t.id
JOIN firewalls f ON f.network_id = w.id
LEFT JOIN ports p ON p.id = f.port_id
LEFT JOIN nodes e ON e.id = p.node_id
LEFT JOIN nodes s ON s.id = f.node_id
LEFT JOIN security_groups g ON g.id = f.group_id;

-- A direction that is listed and has no rules has one row, whose rule is NULL.
CREATE VIEW firewall_listing AS
SELECT f.tenant AS tenant, f.network AS network, f.kind AS kind, f.name AS name, f.number AS number, f.direction AS direction,
       r.position AS position,
       r.verdict || ' ' || r.protocol || COALESCE(' from ' || r.from_peers, '') || COALESCE(' src_port ' || r.src_ports, '')
           || COALESCE(' to ' || r.to_peers, '') || COALESCE(' port ' || r.dst_ports, '') || CASE WHEN r.log THEN ' log' ELSE '' END AS rule,
       r.id AS rule_id, f.firewall_id AS firewall_id, f.network_id AS network_id
FROM firewall_names f
LEFT JOIN firewall_rules r ON r.network_id = f.network_id AND r.firewall_id = f.firewall_id;

-- address_sets
-- +goose StatementBegin
CREATE TRIGGER address_sets_check_insert BEFORE INSERT ON address_sets BEGIN
    SELECT RAISE(ABORT, 'address_sets.network_id must be the id of a row of networks')
    WHERE NOT EXISTS (SELECT 1 FROM networks WHERE id = NEW.network_id);
END;
CREATE TRIGGER address_sets_insert AFTER INSERT ON address_sets BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'address_sets', NEW.id);
END;
CREATE TRIGGER address_sets_update AFTER UPDATE ON address_sets BEGIN
    SELECT RAISE(ABORT, 'a row keeps its id and its network: delete it and insert another')
    WHERE NEW.id <> OLD.id OR NEW.network_id IS NOT COALESCE(OLD.network_id, NEW.network_id);
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'address_sets', NEW.id);
END;
CREATE TRIGGER address_sets_delete BEFORE DELETE ON address_sets BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), OLD.network_id, 'address_sets', OLD.id);
    DELETE FROM set_addresses WHERE network_id = OLD.network_id AND set_id = OLD.id;
END;
-- +goose StatementEnd

-- set_addresses
-- +goose StatementBegin
CREATE TRIGGER set_addresses_check_insert BEFORE INSERT ON set_addresses BEGIN
    SELECT RAISE(ABORT, 'set_addresses.set_id must be the id of a row of address_sets in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM address_sets WHERE id = NEW.set_id AND network_id = COALESCE(NEW.network_id, network_id));
END;
CREATE TRIGGER set_addresses_check_update BEFORE UPDATE OF set_id ON set_addresses BEGIN
    SELECT RAISE(ABORT, 'set_addresses.set_id must be the id of a row of address_sets in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM address_sets WHERE id = NEW.set_id AND network_id = COALESCE(NEW.network_id, network_id));
END;
CREATE TRIGGER set_addresses_insert AFTER INSERT ON set_addresses WHEN NEW.network_id IS NOT NULL BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'set_addresses', NEW.id);
END;
CREATE TRIGGER set_addresses_fill AFTER INSERT ON set_addresses WHEN NEW.network_id IS NULL BEGIN
    UPDATE set_addresses SET network_id = (SELECT network_id FROM address_sets WHERE id = NEW.set_id) WHERE id = NEW.id;
    DELETE FROM set_addresses WHERE id = NEW.id AND network_id IS NULL; -- a duplicate, under OR IGNORE
END;
CREATE TRIGGER set_addresses_update AFTER UPDATE ON set_addresses BEGIN
    SELECT RAISE(ABORT, 'a row keeps its id and its network: delete it and insert another')
    WHERE NEW.id <> OLD.id OR NEW.network_id IS NOT COALESCE(OLD.network_id, NEW.network_id);
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'set_addresses', NEW.id);
END;
CREATE TRIGGER set_addresses_delete BEFORE DELETE ON set_addresses BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), OLD.network_id, 'set_addresses', OLD.id);
END;
-- +goose StatementEnd

-- security_groups
-- +goose StatementBegin
CREATE TRIGGER security_groups_check_insert BEFORE INSERT ON security_groups BEGIN
    SELECT RAISE(ABORT, 'security_groups.network_id must be the id of a row of networks')
    WHERE NOT EXISTS (SELECT 1 FROM networks WHERE id = NEW.network_id);
END;
CREATE TRIGGER security_groups_insert AFTER INSERT ON security_groups BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'security_groups', NEW.id);
END;
CREATE TRIGGER security_groups_update AFTER UPDATE ON security_groups BEGIN
    SELECT RAISE(ABORT, 'a row keeps its id and its network: delete it and insert another')
    WHERE NEW.id <> OLD.id OR NEW.network_id IS NOT COALESCE(OLD.network_id, NEW.network_id);
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'security_groups', NEW.id);
END;
CREATE TRIGGER security_groups_delete BEFORE DELETE ON security_groups BEGIN
    SELECT RAISE(ABORT, 'ports are still in the group: delete its rows of group_members first')
    FROM group_members WHERE network_id = OLD.network_id AND group_id = OLD.id;
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), OLD.network_id, 'security_groups', OLD.id);
    DELETE FROM firewalls WHERE network_id = OLD.network_id AND group_id = OLD.id;
END;
-- +goose StatementEnd

-- group_members
-- +goose StatementBegin
CREATE TRIGGER group_members_check_insert BEFORE INSERT ON group_members BEGIN
    SELECT RAISE(ABORT, 'group_members.port_id must be the id of a row of ports in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM ports WHERE id = NEW.port_id AND network_id = COALESCE(NEW.network_id, network_id));
    SELECT RAISE(ABORT, 'group_members.group_id must be the id of a row of security_groups in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM security_groups WHERE id = NEW.group_id AND network_id = (SELECT network_id FROM ports WHERE id = NEW.port_id));
END;
CREATE TRIGGER group_members_check_update BEFORE UPDATE OF port_id, group_id ON group_members BEGIN
    SELECT RAISE(ABORT, 'group_members.port_id must be the id of a row of ports in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM ports WHERE id = NEW.port_id AND network_id = COALESCE(NEW.network_id, network_id));
    SELECT RAISE(ABORT, 'group_members.group_id must be the id of a row of security_groups in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM security_groups WHERE id = NEW.group_id AND network_id = (SELECT network_id FROM ports WHERE id = NEW.port_id));
END;
CREATE TRIGGER group_members_insert AFTER INSERT ON group_members WHEN NEW.network_id IS NOT NULL BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'group_members', NEW.id);
END;
CREATE TRIGGER group_members_fill AFTER INSERT ON group_members WHEN NEW.network_id IS NULL BEGIN
    UPDATE group_members SET network_id = (SELECT network_id FROM ports WHERE id = NEW.port_id) WHERE id = NEW.id;
    DELETE FROM group_members WHERE id = NEW.id AND network_id IS NULL; -- a duplicate, under OR IGNORE
END;
CREATE TRIGGER group_members_update AFTER UPDATE ON group_members BEGIN
    SELECT RAISE(ABORT, 'a row keeps its id and its network: delete it and insert another')
    WHERE NEW.id <> OLD.id OR NEW.network_id IS NOT COALESCE(OLD.network_id, NEW.network_id);
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'group_members', NEW.id);
END;
CREATE TRIGGER group_members_delete BEFORE DELETE ON group_members BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), OLD.network_id, 'group_members', OLD.id);
END;
-- +goose StatementEnd

-- allowed_addresses
-- +goose StatementBegin
CREATE TRIGGER allowed_addresses_check_insert BEFORE INSERT ON allowed_addresses BEGIN
    SELECT RAISE(ABORT, 'allowed_addresses.port_id must be the id of a row of ports in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM ports WHERE id = NEW.port_id AND network_id = COALESCE(NEW.network_id, network_id));
END;
CREATE TRIGGER allowed_addresses_check_update BEFORE UPDATE OF port_id ON allowed_addresses BEGIN
    SELECT RAISE(ABORT, 'allowed_addresses.port_id must be the id of a row of ports in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM ports WHERE id = NEW.port_id AND network_id = COALESCE(NEW.network_id, network_id));
END;
CREATE TRIGGER allowed_addresses_insert AFTER INSERT ON allowed_addresses WHEN NEW.network_id IS NOT NULL BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'allowed_addresses', NEW.id);
END;
CREATE TRIGGER allowed_addresses_fill AFTER INSERT ON allowed_addresses WHEN NEW.network_id IS NULL BEGIN
    UPDATE allowed_addresses SET network_id = (SELECT network_id FROM ports WHERE id = NEW.port_id) WHERE id = NEW.id;
    DELETE FROM allowed_addresses WHERE id = NEW.id AND network_id IS NULL; -- a duplicate, under OR IGNORE
END;
CREATE TRIGGER allowed_addresses_update AFTER UPDATE ON allowed_addresses BEGIN
    SELECT RAISE(ABORT, 'a row keeps its id and its network: delete it and insert another')
    WHERE NEW.id <> OLD.id OR NEW.network_id IS NOT COALESCE(OLD.network_id, NEW.network_id);
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'allowed_addresses', NEW.id);
END;
CREATE TRIGGER allowed_addresses_delete BEFORE DELETE ON allowed_addresses BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), OLD.network_id, 'allowed_addresses', OLD.id);
END;
-- +goose StatementEnd

-- firewalls
-- +goose StatementBegin
CREATE TRIGGER firewalls_check_insert BEFORE INSERT ON firewalls BEGIN
    SELECT RAISE(ABORT, 'firewalls.port_id must be the id of a row of ports in the same network')
    WHERE NEW.port_id IS NOT NULL AND NOT EXISTS (SELECT 1 FROM ports WHERE id = NEW.port_id AND network_id = COALESCE(NEW.network_id, network_id));
    SELECT RAISE(ABORT, 'firewalls.node_id must be the id of a row of nodes in the same network')
    WHERE NEW.node_id IS NOT NULL AND NOT EXISTS (SELECT 1 FROM nodes WHERE id = NEW.node_id AND network_id = COALESCE(NEW.network_id, network_id));
    SELECT RAISE(ABORT, 'firewalls.group_id must be the id of a row of security_groups in the same network')
    WHERE NEW.group_id IS NOT NULL AND NOT EXISTS (SELECT 1 FROM security_groups WHERE id = NEW.group_id AND network_id = COALESCE(NEW.network_id, network_id));
END;
CREATE TRIGGER firewalls_check_update BEFORE UPDATE OF port_id, node_id, group_id ON firewalls BEGIN
    SELECT RAISE(ABORT, 'firewalls.port_id must be the id of a row of ports in the same network')
    WHERE NEW.port_id IS NOT NULL AND NOT EXISTS (SELECT 1 FROM ports WHERE id = NEW.port_id AND network_id = COALESCE(NEW.network_id, network_id));
    SELECT RAISE(ABORT, 'firewalls.node_id must be the id of a row of nodes in the same network')
    WHERE NEW.node_id IS NOT NULL AND NOT EXISTS (SELECT 1 FROM nodes WHERE id = NEW.node_id AND network_id = COALESCE(NEW.network_id, network_id));
    SELECT RAISE(ABORT, 'firewalls.group_id must be the id of a row of security_groups in the same network')
    WHERE NEW.group_id IS NOT NULL AND NOT EXISTS (SELECT 1 FROM security_groups WHERE id = NEW.group_id AND network_id = COALESCE(NEW.network_id, network_id));
END;
CREATE TRIGGER firewalls_insert AFTER INSERT ON firewalls WHEN NEW.network_id IS NOT NULL BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'firewalls', NEW.id);
END;
CREATE TRIGGER firewalls_fill AFTER INSERT ON firewalls WHEN NEW.network_id IS NULL BEGIN
    UPDATE firewalls SET network_id = COALESCE((SELECT network_id FROM ports WHERE id = NEW.port_id),
        (SELECT network_id FROM nodes WHERE id = NEW.node_id),
        (SELECT network_id FROM security_groups WHERE id = NEW.group_id)) WHERE id = NEW.id;
    DELETE FROM firewalls WHERE id = NEW.id AND network_id IS NULL; -- a duplicate, under OR IGNORE
END;
CREATE TRIGGER firewalls_update AFTER UPDATE ON firewalls BEGIN
    SELECT RAISE(ABORT, 'a row keeps its id and its network: delete it and insert another')
    WHERE NEW.id <> OLD.id OR NEW.network_id IS NOT COALESCE(OLD.network_id, NEW.network_id);
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'firewalls', NEW.id);
END;
CREATE TRIGGER firewalls_delete BEFORE DELETE ON firewalls BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), OLD.network_id, 'firewalls', OLD.id);
    DELETE FROM firewall_rules WHERE network_id = OLD.network_id AND firewall_id = OLD.id;
END;
-- +goose StatementEnd

-- firewall_rules
-- +goose StatementBegin
CREATE TRIGGER firewall_rules_check_insert BEFORE INSERT ON firewall_rules BEGIN
    SELECT RAISE(ABORT, 'firewall_rules.firewall_id must be the id of a row of firewalls in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM firewalls WHERE id = NEW.firewall_id AND network_id = COALESCE(NEW.network_id, network_id));
END;
CREATE TRIGGER firewall_rules_check_update BEFORE UPDATE OF firewall_id ON firewall_rules BEGIN
    SELECT RAISE(ABORT, 'firewall_rules.firewall_id must be the id of a row of firewalls in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM firewalls WHERE id = NEW.firewall_id AND network_id = COALESCE(NEW.network_id, network_id));
END;
CREATE TRIGGER firewall_rules_insert AFTER INSERT ON firewall_rules WHEN NEW.network_id IS NOT NULL BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'firewall_rules', NEW.id);
END;
CREATE TRIGGER firewall_rules_fill AFTER INSERT ON firewall_rules WHEN NEW.network_id IS NULL BEGIN
    UPDATE firewall_rules SET network_id = (SELECT network_id FROM firewalls WHERE id = NEW.firewall_id) WHERE id = NEW.id;
    DELETE FROM firewall_rules WHERE id = NEW.id AND network_id IS NULL; -- a duplicate, under OR IGNORE
END;
CREATE TRIGGER firewall_rules_update AFTER UPDATE ON firewall_rules BEGIN
    SELECT RAISE(ABORT, 'a row keeps its id and its network: delete it and insert another')
    WHERE NEW.id <> OLD.id OR NEW.network_id IS NOT COALESCE(OLD.network_id, NEW.network_id);
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'firewall_rules', NEW.id);
END;
CREATE TRIGGER firewall_rules_delete BEFORE DELETE ON firewall_rules BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), OLD.network_id, 'firewall_rules', OLD.id);
END;
-- +goose StatementEnd

-- The parts that networks, nodes and ports have in these tables.
-- +goose StatementBegin
CREATE TRIGGER networks_delete_policy BEFORE DELETE ON networks BEGIN
    DELETE FROM group_members WHERE network_id = OLD.id;
    DELETE FROM security_groups WHERE network_id = OLD.id;
    DELETE FROM address_sets WHERE network_id = OLD.id;
END;
CREATE TRIGGER nodes_delete_policy BEFORE DELETE ON nodes BEGIN
    DELETE FROM firewalls WHERE network_id = OLD.network_id AND node_id = OLD.id;
END;
CREATE TRIGGER ports_delete_policy BEFORE DELETE ON ports BEGIN
    DELETE FROM firewalls WHERE network_id = OLD.network_id AND port_id = OLD.id;
    DELETE FROM group_members WHERE network_id = OLD.network_id AND port_id = OLD.id;
    DELETE FROM allowed_addresses WHERE network_id = OLD.network_id AND port_id = OLD.id;
END;
-- +goose StatementEnd
