-- +goose Up

-- Layers that their owners put on ports. The tables and their triggers follow
-- the pattern of the first two migrations.

CREATE TABLE layers (
    id         INTEGER PRIMARY KEY AUTOINCREMENT CHECK (id > 0),
    network_id INTEGER NOT NULL,
    name       VARCHAR(63) NOT NULL,
    owner      VARCHAR(63) NOT NULL,
    position   INTEGER NOT NULL DEFAULT 500 CHECK (typeof(position) = 'integer' AND position BETWEEN 1 AND 65535),
    CONSTRAINT name_has_up_to_63_letters_digits_dots_dashes_or_underscores CHECK (
        name GLOB '[0-9A-Za-z]*' AND name NOT GLOB '*[^0-9A-Za-z._-]*' AND length(name) <= 63),
    CONSTRAINT owner_has_up_to_63_letters_digits_dots_dashes_or_underscores CHECK (
        owner GLOB '[0-9A-Za-z]*' AND owner NOT GLOB '*[^0-9A-Za-z._-]*' AND length(owner) <= 63),
    UNIQUE (network_id, id),
    UNIQUE (network_id, name),
    FOREIGN KEY (network_id) REFERENCES networks (id)
);

CREATE TABLE layer_ports (
    id         INTEGER PRIMARY KEY AUTOINCREMENT CHECK (id > 0),
    network_id INTEGER,
    layer_id   INTEGER NOT NULL,
    port_id    INTEGER NOT NULL,
    UNIQUE (network_id, layer_id, port_id),
    FOREIGN KEY (network_id, layer_id) REFERENCES layers (network_id, id),
    FOREIGN KEY (network_id, port_id) REFERENCES ports (network_id, id)
);
CREATE INDEX layer_ports_by_port ON layer_ports (network_id, port_id);

CREATE TABLE layer_meters (
    id         INTEGER PRIMARY KEY AUTOINCREMENT CHECK (id > 0),
    network_id INTEGER,
    layer_id   INTEGER NOT NULL,
    name       VARCHAR(63) NOT NULL,
    rate       BIGINT NOT NULL CHECK (typeof(rate) = 'integer' AND rate >= 1),
    CONSTRAINT name_has_up_to_63_letters_digits_dots_dashes_or_underscores CHECK (
        name GLOB '[0-9A-Za-z]*' AND name NOT GLOB '*[^0-9A-Za-z._-]*' AND length(name) <= 63),
    UNIQUE (network_id, layer_id, name),
    FOREIGN KEY (network_id, layer_id) REFERENCES layers (network_id, id)
);

CREATE TABLE mapping_tables (
    id         INTEGER PRIMARY KEY AUTOINCREMENT CHECK (id > 0),
    network_id INTEGER,
    layer_id   INTEGER NOT NULL,
    name       VARCHAR(63) NOT NULL,
    CONSTRAINT name_has_up_to_63_letters_digits_dots_dashes_or_underscores CHECK (
        name GLOB '[0-9A-Za-z]*' AND name NOT GLOB '*[^0-9A-Za-z._-]*' AND length(name) <= 63),
    UNIQUE (network_id, id),
    UNIQUE (network_id, layer_id, name),
    FOREIGN KEY (network_id, layer_id) REFERENCES layers (network_id, id)
);

-- A list of fields reads 'eth_dst=02:00:00:00:00:02,ip_ttl=9'.
CREATE TABLE mapping_entries (
    id            INTEGER PRIMARY KEY AUTOINCREMENT CHECK (id > 0),
    network_id    INTEGER,
    table_id      INTEGER NOT NULL,
    address       VARCHAR(45) NOT NULL,
    set_fields    TEXT,
    encap_src     VARCHAR(45),
    encap_dst     VARCHAR(45),
    encap_vni     INTEGER CHECK (typeof(encap_vni) IN ('integer', 'null') AND encap_vni BETWEEN 0 AND 16777215),
    encap_src_mac VARCHAR(17),
    encap_dst_mac VARCHAR(17),
    CONSTRAINT address_is_an_address_in_lower_case CHECK (address <> '' AND address NOT GLOB '*[^0-9a-f.:]*'),
    CONSTRAINT set_fields_is_null_or_lists_fields_with_values CHECK (set_fields <> '' AND set_fields NOT GLOB '*[^0-9A-Za-z._:=, -]*'),
    CONSTRAINT encap_src_is_an_address_in_lower_case CHECK (encap_src <> '' AND encap_src NOT GLOB '*[^0-9a-f.:]*'),
    CONSTRAINT encap_dst_is_an_address_in_lower_case CHECK (encap_dst <> '' AND encap_dst NOT GLOB '*[^0-9a-f.:]*'),
    CONSTRAINT encap_src_mac_is_a_mac_in_lower_case_with_colons CHECK (encap_src_mac <> '' AND encap_src_mac NOT GLOB '*[^0-9a-f:]*'),
    CONSTRAINT encap_dst_mac_is_a_mac_in_lower_case_with_colons CHECK (encap_dst_mac <> '' AND encap_dst_mac NOT GLOB '*[^0-9a-f:]*'),
    CONSTRAINT a_tunnel_has_encap_src_encap_dst_and_encap_vni CHECK (
        (encap_src IS NULL) = (encap_dst IS NULL) AND (encap_src IS NULL) = (encap_vni IS NULL)
        AND (encap_src IS NOT NULL OR encap_src_mac IS NULL AND encap_dst_mac IS NULL)),
    UNIQUE (network_id, table_id, address),
    FOREIGN KEY (network_id, table_id) REFERENCES mapping_tables (network_id, id)
);

-- Groups, rules and choices count in order of position, and then of id.
CREATE TABLE layer_groups (
    id         INTEGER PRIMARY KEY AUTOINCREMENT CHECK (id > 0),
    network_id INTEGER,
    layer_id   INTEGER NOT NULL,
    position   BIGINT NOT NULL DEFAULT 0 CHECK (typeof(position) = 'integer' AND position >= 0),
    name       VARCHAR(63) NOT NULL,
    CONSTRAINT name_has_up_to_63_letters_digits_dots_dashes_or_underscores CHECK (
        name GLOB '[0-9A-Za-z]*' AND name NOT GLOB '*[^0-9A-Za-z._-]*' AND length(name) <= 63),
    UNIQUE (network_id, id),
    UNIQUE (network_id, layer_id, name),
    FOREIGN KEY (network_id, layer_id) REFERENCES layers (network_id, id)
);

-- A rule names its peers, its meter, its mirror and its table as a spec file does, so that no
-- delete can change what it does.
CREATE TABLE layer_rules (
    id            INTEGER PRIMARY KEY AUTOINCREMENT CHECK (id > 0),
    network_id    INTEGER,
    group_id      INTEGER NOT NULL,
    direction     VARCHAR(16) NOT NULL,
    position      BIGINT NOT NULL CHECK (typeof(position) = 'integer' AND position >= 0),
    verdict       VARCHAR(16) NOT NULL,
    protocol      VARCHAR(16) NOT NULL DEFAULT 'any',
    from_peers    TEXT,
    src_ports     TEXT,
    to_peers      TEXT,
    dst_ports     TEXT,
    log           BOOLEAN NOT NULL DEFAULT 0 CHECK (log IN (0, 1)),
    match_fields  TEXT,
    meter         VARCHAR(63),
    mirror        VARCHAR(80),
    set_fields    TEXT,
    encap_src     VARCHAR(45),
    encap_dst     VARCHAR(45),
    encap_vni     INTEGER CHECK (typeof(encap_vni) IN ('integer', 'null') AND encap_vni BETWEEN 0 AND 16777215),
    encap_src_mac VARCHAR(17),
    encap_dst_mac VARCHAR(17),
    lookup        VARCHAR(63),
    by_source     BOOLEAN NOT NULL DEFAULT 0 CHECK (by_source IN (0, 1)),
    mss           INTEGER CHECK (typeof(mss) IN ('integer', 'null') AND mss BETWEEN 1 AND 65535),
    decap         VARCHAR(8),
    hairpin       BOOLEAN NOT NULL DEFAULT 0 CHECK (hairpin IN (0, 1)),
    stateful      BOOLEAN NOT NULL DEFAULT 0 CHECK (stateful IN (0, 1)),
    final         BOOLEAN NOT NULL DEFAULT 0 CHECK (final IN (0, 1)),
    CONSTRAINT direction_is_in_or_out CHECK (direction IN ('in', 'out')),
    CONSTRAINT verdict_is_allow_deny_or_reject CHECK (verdict IN ('allow', 'deny', 'reject')),
    CONSTRAINT protocol_is_a_name_in_lower_case_or_a_number CHECK (protocol <> '' AND protocol NOT GLOB '*[^0-9a-z-]*'),
    CONSTRAINT from_peers_is_null_or_lists_addresses_prefixes_or_names CHECK (from_peers <> '' AND from_peers NOT GLOB '*[^0-9A-Za-z._:/, -]*'),
    CONSTRAINT src_ports_is_null_or_lists_numbers_or_ranges CHECK (src_ports <> '' AND src_ports NOT GLOB '*[^0-9, -]*'),
    CONSTRAINT to_peers_is_null_or_lists_addresses_prefixes_or_names CHECK (to_peers <> '' AND to_peers NOT GLOB '*[^0-9A-Za-z._:/, -]*'),
    CONSTRAINT dst_ports_is_null_or_lists_numbers_or_ranges CHECK (dst_ports <> '' AND dst_ports NOT GLOB '*[^0-9, -]*'),
    CONSTRAINT match_fields_is_null_or_lists_fields_with_values CHECK (match_fields <> '' AND match_fields NOT GLOB '*[^0-9A-Za-z._:=, -]*'),
    CONSTRAINT meter_is_null_or_a_name CHECK (meter <> '' AND meter NOT GLOB '*[^0-9A-Za-z._-]*'),
    CONSTRAINT mirror_is_null_or_an_endpoint_or_its_port CHECK (mirror <> '' AND mirror NOT GLOB '*[^0-9A-Za-z._:-]*'),
    CONSTRAINT set_fields_is_null_or_lists_fields_with_values CHECK (set_fields <> '' AND set_fields NOT GLOB '*[^0-9A-Za-z._:=, -]*'),
    CONSTRAINT encap_src_is_an_address_in_lower_case CHECK (encap_src <> '' AND encap_src NOT GLOB '*[^0-9a-f.:]*'),
    CONSTRAINT encap_dst_is_an_address_in_lower_case CHECK (encap_dst <> '' AND encap_dst NOT GLOB '*[^0-9a-f.:]*'),
    CONSTRAINT encap_src_mac_is_a_mac_in_lower_case_with_colons CHECK (encap_src_mac <> '' AND encap_src_mac NOT GLOB '*[^0-9a-f:]*'),
    CONSTRAINT encap_dst_mac_is_a_mac_in_lower_case_with_colons CHECK (encap_dst_mac <> '' AND encap_dst_mac NOT GLOB '*[^0-9a-f:]*'),
    CONSTRAINT lookup_is_null_or_a_name CHECK (lookup <> '' AND lookup NOT GLOB '*[^0-9A-Za-z._-]*'),
    CONSTRAINT decap_is_null_or_any_or_a_vni CHECK (decap <> '' AND decap NOT GLOB '*[^0-9a-z]*'),
    CONSTRAINT a_tunnel_has_encap_src_encap_dst_and_encap_vni CHECK (
        (encap_src IS NULL) = (encap_dst IS NULL) AND (encap_src IS NULL) = (encap_vni IS NULL)
        AND (encap_src IS NOT NULL OR encap_src_mac IS NULL AND encap_dst_mac IS NULL)),
    UNIQUE (network_id, id),
    FOREIGN KEY (network_id, group_id) REFERENCES layer_groups (network_id, id)
);
CREATE INDEX layer_rules_by_group ON layer_rules (network_id, group_id);

CREATE TABLE rule_choices (
    id            INTEGER PRIMARY KEY AUTOINCREMENT CHECK (id > 0),
    network_id    INTEGER,
    rule_id       INTEGER NOT NULL,
    position      BIGINT NOT NULL DEFAULT 0 CHECK (typeof(position) = 'integer' AND position >= 0),
    weight        BIGINT NOT NULL DEFAULT 1 CHECK (typeof(weight) = 'integer' AND weight BETWEEN 0 AND 4294967295),
    set_fields    TEXT,
    encap_src     VARCHAR(45),
    encap_dst     VARCHAR(45),
    encap_vni     INTEGER CHECK (typeof(encap_vni) IN ('integer', 'null') AND encap_vni BETWEEN 0 AND 16777215),
    encap_src_mac VARCHAR(17),
    encap_dst_mac VARCHAR(17),
    CONSTRAINT set_fields_is_null_or_lists_fields_with_values CHECK (set_fields <> '' AND set_fields NOT GLOB '*[^0-9A-Za-z._:=, -]*'),
    CONSTRAINT encap_src_is_an_address_in_lower_case CHECK (encap_src <> '' AND encap_src NOT GLOB '*[^0-9a-f.:]*'),
    CONSTRAINT encap_dst_is_an_address_in_lower_case CHECK (encap_dst <> '' AND encap_dst NOT GLOB '*[^0-9a-f.:]*'),
    CONSTRAINT encap_src_mac_is_a_mac_in_lower_case_with_colons CHECK (encap_src_mac <> '' AND encap_src_mac NOT GLOB '*[^0-9a-f:]*'),
    CONSTRAINT encap_dst_mac_is_a_mac_in_lower_case_with_colons CHECK (encap_dst_mac <> '' AND encap_dst_mac NOT GLOB '*[^0-9a-f:]*'),
    CONSTRAINT a_tunnel_has_encap_src_encap_dst_and_encap_vni CHECK (
        (encap_src IS NULL) = (encap_dst IS NULL) AND (encap_src IS NULL) = (encap_vni IS NULL)
        AND (encap_src IS NOT NULL OR encap_src_mac IS NULL AND encap_dst_mac IS NULL)),
    FOREIGN KEY (network_id, rule_id) REFERENCES layer_rules (network_id, id)
);
CREATE INDEX rule_choices_by_rule ON rule_choices (network_id, rule_id);

CREATE VIEW port_layers AS
SELECT t.name AS tenant, w.name AS network, e.name AS endpoint, p.number AS number, l.name AS layer, l.owner AS owner,
       l.position AS position, l.id AS layer_id, m.port_id AS port_id, w.id AS network_id
FROM tenants t
JOIN networks w ON w.tenant_id = t.id
JOIN layers l ON l.network_id = w.id
JOIN layer_ports m ON m.network_id = w.id AND m.layer_id = l.id
JOIN ports p ON p.id = m.port_id
JOIN nodes e ON e.id = p.node_id;

CREATE VIEW layer_listing AS
SELECT t.name AS tenant, w.name AS network, l.name AS layer, l.owner AS owner, g.name AS group_name, g.position AS group_position,
       r.direction AS direction, r.position AS position, r.verdict || ' ' || r.protocol
           || COALESCE(' from ' || r.from_peers, '')
           || COALESCE(' src_port ' || r.src_ports, '')
           || COALESCE(' to ' || r.to_peers, '')
           || COALESCE(' port ' || r.dst_ports, '')
           || COALESCE(' match ' || r.match_fields, '') AS rule,
       r.set_fields AS set_fields, r.encap_dst AS encap_dst, r.lookup AS lookup, r.stateful AS stateful, r.id AS rule_id,
       r.group_id AS group_id, w.id AS network_id
FROM tenants t
JOIN networks w ON w.tenant_id = t.id
JOIN layers l ON l.network_id = w.id
JOIN layer_groups g ON g.network_id = w.id AND g.layer_id = l.id
JOIN layer_rules r ON r.network_id = w.id AND r.group_id = g.id;

CREATE VIEW mapping_listing AS
SELECT t.name AS tenant, w.name AS network, l.name AS layer, m.name AS table_name, x.address AS address,
       x.set_fields AS set_fields, x.encap_src AS encap_src, x.encap_dst AS encap_dst, x.encap_vni AS encap_vni, x.id AS entry_id,
       x.table_id AS table_id, w.id AS network_id
FROM tenants t
JOIN networks w ON w.tenant_id = t.id
JOIN layers l ON l.network_id = w.id
JOIN mapping_tables m ON m.network_id = w.id AND m.layer_id = l.id
JOIN mapping_entries x ON x.network_id = w.id AND x.table_id = m.id;

-- layers
-- +goose StatementBegin
CREATE TRIGGER layers_check_insert BEFORE INSERT ON layers BEGIN
    SELECT RAISE(ABORT, 'layers.network_id must be the id of a row of networks')
    WHERE NOT EXISTS (SELECT 1 FROM networks WHERE id = NEW.network_id);
END;
CREATE TRIGGER layers_insert AFTER INSERT ON layers BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'layers', NEW.id);
END;
CREATE TRIGGER layers_update AFTER UPDATE ON layers BEGIN
    SELECT RAISE(ABORT, 'a row keeps its id and its network: delete it and insert another')
    WHERE NEW.id <> OLD.id OR NEW.network_id IS NOT COALESCE(OLD.network_id, NEW.network_id);
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'layers', NEW.id);
END;
CREATE TRIGGER layers_delete BEFORE DELETE ON layers BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), OLD.network_id, 'layers', OLD.id);
    DELETE FROM layer_ports WHERE network_id = OLD.network_id AND layer_id = OLD.id;
    DELETE FROM layer_meters WHERE network_id = OLD.network_id AND layer_id = OLD.id;
    DELETE FROM mapping_tables WHERE network_id = OLD.network_id AND layer_id = OLD.id;
    DELETE FROM layer_groups WHERE network_id = OLD.network_id AND layer_id = OLD.id;
END;
-- +goose StatementEnd

-- layer_ports
-- +goose StatementBegin
CREATE TRIGGER layer_ports_check_insert BEFORE INSERT ON layer_ports BEGIN
    SELECT RAISE(ABORT, 'layer_ports.layer_id must be the id of a row of layers in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM layers WHERE id = NEW.layer_id AND network_id = COALESCE(NEW.network_id, network_id));
    SELECT RAISE(ABORT, 'layer_ports.port_id must be the id of a row of ports in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM ports WHERE id = NEW.port_id AND network_id = (SELECT network_id FROM layers WHERE id = NEW.layer_id));
END;
CREATE TRIGGER layer_ports_check_update BEFORE UPDATE OF layer_id, port_id ON layer_ports BEGIN
    SELECT RAISE(ABORT, 'layer_ports.layer_id must be the id of a row of layers in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM layers WHERE id = NEW.layer_id AND network_id = COALESCE(NEW.network_id, network_id));
    SELECT RAISE(ABORT, 'layer_ports.port_id must be the id of a row of ports in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM ports WHERE id = NEW.port_id AND network_id = (SELECT network_id FROM layers WHERE id = NEW.layer_id));
END;
CREATE TRIGGER layer_ports_insert AFTER INSERT ON layer_ports WHEN NEW.network_id IS NOT NULL BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'layer_ports', NEW.id);
END;
CREATE TRIGGER layer_ports_fill AFTER INSERT ON layer_ports WHEN NEW.network_id IS NULL BEGIN
    UPDATE layer_ports SET network_id = (SELECT network_id FROM layers WHERE id = NEW.layer_id) WHERE id = NEW.id;
    DELETE FROM layer_ports WHERE id = NEW.id AND network_id IS NULL; -- a duplicate, under OR IGNORE
END;
CREATE TRIGGER layer_ports_update AFTER UPDATE ON layer_ports BEGIN
    SELECT RAISE(ABORT, 'a row keeps its id and its network: delete it and insert another')
    WHERE NEW.id <> OLD.id OR NEW.network_id IS NOT COALESCE(OLD.network_id, NEW.network_id);
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'layer_ports', NEW.id);
END;
CREATE TRIGGER layer_ports_delete BEFORE DELETE ON layer_ports BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), OLD.network_id, 'layer_ports', OLD.id);
END;
-- +goose StatementEnd

-- layer_meters
-- +goose StatementBegin
CREATE TRIGGER layer_meters_check_insert BEFORE INSERT ON layer_meters BEGIN
    SELECT RAISE(ABORT, 'layer_meters.layer_id must be the id of a row of layers in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM layers WHERE id = NEW.layer_id AND network_id = COALESCE(NEW.network_id, network_id));
END;
CREATE TRIGGER layer_meters_check_update BEFORE UPDATE OF layer_id ON layer_meters BEGIN
    SELECT RAISE(ABORT, 'layer_meters.layer_id must be the id of a row of layers in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM layers WHERE id = NEW.layer_id AND network_id = COALESCE(NEW.network_id, network_id));
END;
CREATE TRIGGER layer_meters_insert AFTER INSERT ON layer_meters WHEN NEW.network_id IS NOT NULL BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'layer_meters', NEW.id);
END;
CREATE TRIGGER layer_meters_fill AFTER INSERT ON layer_meters WHEN NEW.network_id IS NULL BEGIN
    UPDATE layer_meters SET network_id = (SELECT network_id FROM layers WHERE id = NEW.layer_id) WHERE id = NEW.id;
    DELETE FROM layer_meters WHERE id = NEW.id AND network_id IS NULL; -- a duplicate, under OR IGNORE
END;
CREATE TRIGGER layer_meters_update AFTER UPDATE ON layer_meters BEGIN
    SELECT RAISE(ABORT, 'a row keeps its id and its network: delete it and insert another')
    WHERE NEW.id <> OLD.id OR NEW.network_id IS NOT COALESCE(OLD.network_id, NEW.network_id);
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'layer_meters', NEW.id);
END;
CREATE TRIGGER layer_meters_delete BEFORE DELETE ON layer_meters BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), OLD.network_id, 'layer_meters', OLD.id);
END;
-- +goose StatementEnd

-- mapping_tables
-- +goose StatementBegin
CREATE TRIGGER mapping_tables_check_insert BEFORE INSERT ON mapping_tables BEGIN
    SELECT RAISE(ABORT, 'mapping_tables.layer_id must be the id of a row of layers in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM layers WHERE id = NEW.layer_id AND network_id = COALESCE(NEW.network_id, network_id));
END;
CREATE TRIGGER mapping_tables_check_update BEFORE UPDATE OF layer_id ON mapping_tables BEGIN
    SELECT RAISE(ABORT, 'mapping_tables.layer_id must be the id of a row of layers in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM layers WHERE id = NEW.layer_id AND network_id = COALESCE(NEW.network_id, network_id));
END;
CREATE TRIGGER mapping_tables_insert AFTER INSERT ON mapping_tables WHEN NEW.network_id IS NOT NULL BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'mapping_tables', NEW.id);
END;
CREATE TRIGGER mapping_tables_fill AFTER INSERT ON mapping_tables WHEN NEW.network_id IS NULL BEGIN
    UPDATE mapping_tables SET network_id = (SELECT network_id FROM layers WHERE id = NEW.layer_id) WHERE id = NEW.id;
    DELETE FROM mapping_tables WHERE id = NEW.id AND network_id IS NULL; -- a duplicate, under OR IGNORE
END;
CREATE TRIGGER mapping_tables_update AFTER UPDATE ON mapping_tables BEGIN
    SELECT RAISE(ABORT, 'a row keeps its id and its network: delete it and insert another')
    WHERE NEW.id <> OLD.id OR NEW.network_id IS NOT COALESCE(OLD.network_id, NEW.network_id);
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'mapping_tables', NEW.id);
END;
CREATE TRIGGER mapping_tables_delete BEFORE DELETE ON mapping_tables BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), OLD.network_id, 'mapping_tables', OLD.id);
    DELETE FROM mapping_entries WHERE network_id = OLD.network_id AND table_id = OLD.id;
END;
-- +goose StatementEnd

-- mapping_entries
-- +goose StatementBegin
CREATE TRIGGER mapping_entries_check_insert BEFORE INSERT ON mapping_entries BEGIN
    SELECT RAISE(ABORT, 'mapping_entries.table_id must be the id of a row of mapping_tables in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM mapping_tables WHERE id = NEW.table_id AND network_id = COALESCE(NEW.network_id, network_id));
END;
CREATE TRIGGER mapping_entries_check_update BEFORE UPDATE OF table_id ON mapping_entries BEGIN
    SELECT RAISE(ABORT, 'mapping_entries.table_id must be the id of a row of mapping_tables in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM mapping_tables WHERE id = NEW.table_id AND network_id = COALESCE(NEW.network_id, network_id));
END;
CREATE TRIGGER mapping_entries_insert AFTER INSERT ON mapping_entries WHEN NEW.network_id IS NOT NULL BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'mapping_entries', NEW.id);
END;
CREATE TRIGGER mapping_entries_fill AFTER INSERT ON mapping_entries WHEN NEW.network_id IS NULL BEGIN
    UPDATE mapping_entries SET network_id = (SELECT network_id FROM mapping_tables WHERE id = NEW.table_id) WHERE id = NEW.id;
    DELETE FROM mapping_entries WHERE id = NEW.id AND network_id IS NULL; -- a duplicate, under OR IGNORE
END;
CREATE TRIGGER mapping_entries_update AFTER UPDATE ON mapping_entries BEGIN
    SELECT RAISE(ABORT, 'a row keeps its id and its network: delete it and insert another')
    WHERE NEW.id <> OLD.id OR NEW.network_id IS NOT COALESCE(OLD.network_id, NEW.network_id);
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'mapping_entries', NEW.id);
END;
CREATE TRIGGER mapping_entries_delete BEFORE DELETE ON mapping_entries BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), OLD.network_id, 'mapping_entries', OLD.id);
END;
-- +goose StatementEnd

-- layer_groups
-- +goose StatementBegin
CREATE TRIGGER layer_groups_check_insert BEFORE INSERT ON layer_groups BEGIN
    SELECT RAISE(ABORT, 'layer_groups.layer_id must be the id of a row of layers in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM layers WHERE id = NEW.layer_id AND network_id = COALESCE(NEW.network_id, network_id));
END;
CREATE TRIGGER layer_groups_check_update BEFORE UPDATE OF layer_id ON layer_groups BEGIN
    SELECT RAISE(ABORT, 'layer_groups.layer_id must be the id of a row of layers in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM layers WHERE id = NEW.layer_id AND network_id = COALESCE(NEW.network_id, network_id));
END;
CREATE TRIGGER layer_groups_insert AFTER INSERT ON layer_groups WHEN NEW.network_id IS NOT NULL BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'layer_groups', NEW.id);
END;
CREATE TRIGGER layer_groups_fill AFTER INSERT ON layer_groups WHEN NEW.network_id IS NULL BEGIN
    UPDATE layer_groups SET network_id = (SELECT network_id FROM layers WHERE id = NEW.layer_id) WHERE id = NEW.id;
    DELETE FROM layer_groups WHERE id = NEW.id AND network_id IS NULL; -- a duplicate, under OR IGNORE
END;
CREATE TRIGGER layer_groups_update AFTER UPDATE ON layer_groups BEGIN
    SELECT RAISE(ABORT, 'a row keeps its id and its network: delete it and insert another')
    WHERE NEW.id <> OLD.id OR NEW.network_id IS NOT COALESCE(OLD.network_id, NEW.network_id);
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'layer_groups', NEW.id);
END;
CREATE TRIGGER layer_groups_delete BEFORE DELETE ON layer_groups BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), OLD.network_id, 'layer_groups', OLD.id);
    DELETE FROM layer_rules WHERE network_id = OLD.network_id AND group_id = OLD.id;
END;
-- +goose StatementEnd

-- layer_rules
-- +goose StatementBegin
CREATE TRIGGER layer_rules_check_insert BEFORE INSERT ON layer_rules BEGIN
    SELECT RAISE(ABORT, 'layer_rules.group_id must be the id of a row of layer_groups in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM layer_groups WHERE id = NEW.group_id AND network_id = COALESCE(NEW.network_id, network_id));
END;
CREATE TRIGGER layer_rules_check_update BEFORE UPDATE OF group_id ON layer_rules BEGIN
    SELECT RAISE(ABORT, 'layer_rules.group_id must be the id of a row of layer_groups in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM layer_groups WHERE id = NEW.group_id AND network_id = COALESCE(NEW.network_id, network_id));
END;
CREATE TRIGGER layer_rules_insert AFTER INSERT ON layer_rules WHEN NEW.network_id IS NOT NULL BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'layer_rules', NEW.id);
END;
CREATE TRIGGER layer_rules_fill AFTER INSERT ON layer_rules WHEN NEW.network_id IS NULL BEGIN
    UPDATE layer_rules SET network_id = (SELECT network_id FROM layer_groups WHERE id = NEW.group_id) WHERE id = NEW.id;
    DELETE FROM layer_rules WHERE id = NEW.id AND network_id IS NULL; -- a duplicate, under OR IGNORE
END;
CREATE TRIGGER layer_rules_update AFTER UPDATE ON layer_rules BEGIN
    SELECT RAISE(ABORT, 'a row keeps its id and its network: delete it and insert another')
    WHERE NEW.id <> OLD.id OR NEW.network_id IS NOT COALESCE(OLD.network_id, NEW.network_id);
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'layer_rules', NEW.id);
END;
CREATE TRIGGER layer_rules_delete BEFORE DELETE ON layer_rules BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), OLD.network_id, 'layer_rules', OLD.id);
    DELETE FROM rule_choices WHERE network_id = OLD.network_id AND rule_id = OLD.id;
END;
-- +goose StatementEnd

-- rule_choices
-- +goose StatementBegin
CREATE TRIGGER rule_choices_check_insert BEFORE INSERT ON rule_choices BEGIN
    SELECT RAISE(ABORT, 'rule_choices.rule_id must be the id of a row of layer_rules in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM layer_rules WHERE id = NEW.rule_id AND network_id = COALESCE(NEW.network_id, network_id));
END;
CREATE TRIGGER rule_choices_check_update BEFORE UPDATE OF rule_id ON rule_choices BEGIN
    SELECT RAISE(ABORT, 'rule_choices.rule_id must be the id of a row of layer_rules in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM layer_rules WHERE id = NEW.rule_id AND network_id = COALESCE(NEW.network_id, network_id));
END;
CREATE TRIGGER rule_choices_insert AFTER INSERT ON rule_choices WHEN NEW.network_id IS NOT NULL BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'rule_choices', NEW.id);
END;
CREATE TRIGGER rule_choices_fill AFTER INSERT ON rule_choices WHEN NEW.network_id IS NULL BEGIN
    UPDATE rule_choices SET network_id = (SELECT network_id FROM layer_rules WHERE id = NEW.rule_id) WHERE id = NEW.id;
    DELETE FROM rule_choices WHERE id = NEW.id AND network_id IS NULL; -- a duplicate, under OR IGNORE
END;
CREATE TRIGGER rule_choices_update AFTER UPDATE ON rule_choices BEGIN
    SELECT RAISE(ABORT, 'a row keeps its id and its network: delete it and insert another')
    WHERE NEW.id <> OLD.id OR NEW.network_id IS NOT COALESCE(OLD.network_id, NEW.network_id);
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'rule_choices', NEW.id);
END;
CREATE TRIGGER rule_choices_delete BEFORE DELETE ON rule_choices BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), OLD.network_id, 'rule_choices', OLD.id);
END;
-- +goose StatementEnd

-- The parts that networks and ports have in these tables.
-- +goose StatementBegin
CREATE TRIGGER networks_delete_layers BEFORE DELETE ON networks BEGIN
    DELETE FROM layers WHERE network_id = OLD.id;
END;
CREATE TRIGGER ports_delete_layers BEFORE DELETE ON ports BEGIN
    DELETE FROM layer_ports WHERE network_id = OLD.network_id AND port_id = OLD.id;
END;
-- +goose StatementEnd
