-- +goose NO TRANSACTION
-- +goose Up

-- The tables and triggers of ../sqlite, which says what they mean.

CREATE TABLE IF NOT EXISTS layers (
    id         BIGINT PRIMARY KEY AUTO_INCREMENT,
    network_id BIGINT NOT NULL,
    name       VARCHAR(255) NOT NULL,
    owner      VARCHAR(255) NOT NULL,
    position   INTEGER NOT NULL DEFAULT 500 CHECK (position BETWEEN 1 AND 65535),
    CONSTRAINT name_has_up_to_63_letters_digits_dots_dashes_or_underscores_11 CHECK (
        name REGEXP '^[0-9A-Za-z]' AND name NOT REGEXP '[^0-9A-Za-z._-]' AND LENGTH(name) <= 63),
    CONSTRAINT owner_has_up_to_63_letters_digits_dots_dashes_or_underscores CHECK (
        owner REGEXP '^[0-9A-Za-z]' AND owner NOT REGEXP '[^0-9A-Za-z._-]' AND LENGTH(owner) <= 63),
    UNIQUE layers_in_network (network_id, id),
    UNIQUE layers_key (network_id, name),
    FOREIGN KEY (network_id) REFERENCES networks (id)
);

CREATE TABLE IF NOT EXISTS layer_ports (
    id         BIGINT PRIMARY KEY AUTO_INCREMENT,
    network_id BIGINT NOT NULL DEFAULT 0,
    layer_id   BIGINT NOT NULL,
    port_id    BIGINT NOT NULL,
    UNIQUE layer_ports_key (network_id, layer_id, port_id),
    FOREIGN KEY (network_id, layer_id) REFERENCES layers (network_id, id),
    FOREIGN KEY (network_id, port_id) REFERENCES ports (network_id, id),
    INDEX layer_ports_by_port (network_id, port_id)
);

CREATE TABLE IF NOT EXISTS layer_meters (
    id         BIGINT PRIMARY KEY AUTO_INCREMENT,
    network_id BIGINT NOT NULL DEFAULT 0,
    layer_id   BIGINT NOT NULL,
    name       VARCHAR(255) NOT NULL,
    rate       BIGINT NOT NULL CHECK (rate >= 1),
    CONSTRAINT name_has_up_to_63_letters_digits_dots_dashes_or_underscores_12 CHECK (
        name REGEXP '^[0-9A-Za-z]' AND name NOT REGEXP '[^0-9A-Za-z._-]' AND LENGTH(name) <= 63),
    UNIQUE layer_meters_key (network_id, layer_id, name),
    FOREIGN KEY (network_id, layer_id) REFERENCES layers (network_id, id)
);

CREATE TABLE IF NOT EXISTS mapping_tables (
    id         BIGINT PRIMARY KEY AUTO_INCREMENT,
    network_id BIGINT NOT NULL DEFAULT 0,
    layer_id   BIGINT NOT NULL,
    name       VARCHAR(255) NOT NULL,
    CONSTRAINT name_has_up_to_63_letters_digits_dots_dashes_or_underscores_13 CHECK (
        name REGEXP '^[0-9A-Za-z]' AND name NOT REGEXP '[^0-9A-Za-z._-]' AND LENGTH(name) <= 63),
    UNIQUE mapping_tables_in_network (network_id, id),
    UNIQUE mapping_tables_key (network_id, layer_id, name),
    FOREIGN KEY (network_id, layer_id) REFERENCES layers (network_id, id)
);

CREATE TABLE IF NOT EXISTS mapping_entries (
    id            BIGINT PRIMARY KEY AUTO_INCREMENT,
    network_id    BIGINT NOT NULL DEFAULT 0,
    table_id      BIGINT NOT NULL,
    address       VARCHAR(45) NOT NULL,
    set_fields    MEDIUMTEXT,
    encap_src     VARCHAR(45),
    encap_dst     VARCHAR(45),
    encap_vni     INTEGER CHECK (encap_vni BETWEEN 0 AND 16777215),
    encap_src_mac VARCHAR(17),
    encap_dst_mac VARCHAR(17),
    CONSTRAINT address_is_an_address_in_lower_case CHECK (address <> '' AND address NOT REGEXP '[^0-9a-f.:]'),
    CONSTRAINT set_fields_is_null_or_lists_fields_with_values CHECK (set_fields <> '' AND set_fields NOT REGEXP '[^0-9A-Za-z._:=, -]'),
    CONSTRAINT encap_src_is_an_address_in_lower_case CHECK (encap_src <> '' AND encap_src NOT REGEXP '[^0-9a-f.:]'),
    CONSTRAINT encap_dst_is_an_address_in_lower_case CHECK (encap_dst <> '' AND encap_dst NOT REGEXP '[^0-9a-f.:]'),
    CONSTRAINT encap_src_mac_is_a_mac_in_lower_case_with_colons CHECK (encap_src_mac <> '' AND encap_src_mac NOT REGEXP '[^0-9a-f:]'),
    CONSTRAINT encap_dst_mac_is_a_mac_in_lower_case_with_colons CHECK (encap_dst_mac <> '' AND encap_dst_mac NOT REGEXP '[^0-9a-f:]'),
    CONSTRAINT a_tunnel_has_encap_src_encap_dst_and_encap_vni CHECK (
        (encap_src IS NULL) = (encap_dst IS NULL) AND (encap_src IS NULL) = (encap_vni IS NULL)
        AND (encap_src IS NOT NULL OR encap_src_mac IS NULL AND encap_dst_mac IS NULL)),
    UNIQUE mapping_entries_key (network_id, table_id, address),
    FOREIGN KEY (network_id, table_id) REFERENCES mapping_tables (network_id, id)
);

CREATE TABLE IF NOT EXISTS layer_groups (
    id         BIGINT PRIMARY KEY AUTO_INCREMENT,
    network_id BIGINT NOT NULL DEFAULT 0,
    layer_id   BIGINT NOT NULL,
    position   BIGINT NOT NULL DEFAULT 0 CHECK (position >= 0),
    name       VARCHAR(255) NOT NULL,
    CONSTRAINT name_has_up_to_63_letters_digits_dots_dashes_or_underscores_14 CHECK (
        name REGEXP '^[0-9A-Za-z]' AND name NOT REGEXP '[^0-9A-Za-z._-]' AND LENGTH(name) <= 63),
    UNIQUE layer_groups_in_network (network_id, id),
    UNIQUE layer_groups_key (network_id, layer_id, name),
    FOREIGN KEY (network_id, layer_id) REFERENCES layers (network_id, id)
);

CREATE TABLE IF NOT EXISTS layer_rules (
    id            BIGINT PRIMARY KEY AUTO_INCREMENT,
    network_id    BIGINT NOT NULL DEFAULT 0,
    group_id      BIGINT NOT NULL,
    direction     VARCHAR(16) NOT NULL,
    position      BIGINT NOT NULL CHECK (position >= 0),
    verdict       VARCHAR(16) NOT NULL,
    protocol      VARCHAR(16) NOT NULL DEFAULT 'any',
    from_peers    MEDIUMTEXT,
    src_ports     MEDIUMTEXT,
    to_peers      MEDIUMTEXT,
    dst_ports     MEDIUMTEXT,
    log           BOOLEAN NOT NULL DEFAULT 0 CHECK (log IN (0, 1)),
    match_fields  MEDIUMTEXT,
    meter         VARCHAR(63),
    mirror        VARCHAR(80),
    set_fields    MEDIUMTEXT,
    encap_src     VARCHAR(45),
    encap_dst     VARCHAR(45),
    encap_vni     INTEGER CHECK (encap_vni BETWEEN 0 AND 16777215),
    encap_src_mac VARCHAR(17),
    encap_dst_mac VARCHAR(17),
    lookup        VARCHAR(63),
    by_source     BOOLEAN NOT NULL DEFAULT 0 CHECK (by_source IN (0, 1)),
    mss           INTEGER CHECK (mss BETWEEN 1 AND 65535),
    decap         VARCHAR(8),
    hairpin       BOOLEAN NOT NULL DEFAULT 0 CHECK (hairpin IN (0, 1)),
    stateful      BOOLEAN NOT NULL DEFAULT 0 CHECK (stateful IN (0, 1)),
    final         BOOLEAN NOT NULL DEFAULT 0 CHECK (final IN (0, 1)),
    CONSTRAINT direction_is_in_or_out_2 CHECK (direction IN ('in', 'out')),
    CONSTRAINT verdict_is_allow_deny_or_reject_2 CHECK (verdict IN ('allow', 'deny', 'reject')),
    CONSTRAINT protocol_is_a_name_in_lower_case_or_a_number_2 CHECK (protocol <> '' AND protocol NOT REGEXP '[^0-9a-z-]'),
    CONSTRAINT from_peers_is_null_or_lists_addresses_prefixes_or_names_2 CHECK (
        from_peers <> '' AND from_peers NOT REGEXP '[^0-9A-Za-z._:/, -]'),
    CONSTRAINT src_ports_is_null_or_lists_numbers_or_ranges_2 CHECK (src_ports <> '' AND src_ports NOT REGEXP '[^0-9, -]'),
    CONSTRAINT to_peers_is_null_or_lists_addresses_prefixes_or_names_3 CHECK (to_peers <> '' AND to_peers NOT REGEXP '[^0-9A-Za-z._:/, -]'),
    CONSTRAINT dst_ports_is_null_or_lists_numbers_or_ranges_2 CHECK (dst_ports <> '' AND dst_ports NOT REGEXP '[^0-9, -]'),
    CONSTRAINT match_fields_is_null_or_lists_fields_with_values CHECK (match_fields <> '' AND match_fields NOT REGEXP '[^0-9A-Za-z._:=, -]'),
    CONSTRAINT meter_is_null_or_a_name CHECK (meter <> '' AND meter NOT REGEXP '[^0-9A-Za-z._-]'),
    CONSTRAINT mirror_is_null_or_an_endpoint_or_its_port CHECK (mirror <> '' AND mirror NOT REGEXP '[^0-9A-Za-z._:-]'),
    CONSTRAINT set_fields_is_null_or_lists_fields_with_values_2 CHECK (set_fields <> '' AND set_fields NOT REGEXP '[^0-9A-Za-z._:=, -]'),
    CONSTRAINT encap_src_is_an_address_in_lower_case_2 CHECK (encap_src <> '' AND encap_src NOT REGEXP '[^0-9a-f.:]'),
    CONSTRAINT encap_dst_is_an_address_in_lower_case_2 CHECK (encap_dst <> '' AND encap_dst NOT REGEXP '[^0-9a-f.:]'),
    CONSTRAINT encap_src_mac_is_a_mac_in_lower_case_with_colons_2 CHECK (encap_src_mac <> '' AND encap_src_mac NOT REGEXP '[^0-9a-f:]'),
    CONSTRAINT encap_dst_mac_is_a_mac_in_lower_case_with_colons_2 CHECK (encap_dst_mac <> '' AND encap_dst_mac NOT REGEXP '[^0-9a-f:]'),
    CONSTRAINT lookup_is_null_or_a_name CHECK (lookup <> '' AND lookup NOT REGEXP '[^0-9A-Za-z._-]'),
    CONSTRAINT decap_is_null_or_any_or_a_vni CHECK (decap <> '' AND decap NOT REGEXP '[^0-9a-z]'),
    CONSTRAINT a_tunnel_has_encap_src_encap_dst_and_encap_vni_2 CHECK (
        (encap_src IS NULL) = (encap_dst IS NULL) AND (encap_src IS NULL) = (encap_vni IS NULL)
        AND (encap_src IS NOT NULL OR encap_src_mac IS NULL AND encap_dst_mac IS NULL)),
    UNIQUE layer_rules_in_network (network_id, id),
    FOREIGN KEY (network_id, group_id) REFERENCES layer_groups (network_id, id),
    INDEX layer_rules_by_group (network_id, group_id)
);

CREATE TABLE IF NOT EXISTS rule_choices (
    id            BIGINT PRIMARY KEY AUTO_INCREMENT,
    network_id    BIGINT NOT NULL DEFAULT 0,
    rule_id       BIGINT NOT NULL,
    position      BIGINT NOT NULL DEFAULT 0 CHECK (position >= 0),
    weight        BIGINT NOT NULL DEFAULT 1 CHECK (weight BETWEEN 0 AND 4294967295),
    set_fields    MEDIUMTEXT,
    encap_src     VARCHAR(45),
    encap_dst     VARCHAR(45),
    encap_vni     INTEGER CHECK (encap_vni BETWEEN 0 AND 16777215),
    encap_src_mac VARCHAR(17),
    encap_dst_mac VARCHAR(17),
    CONSTRAINT set_fields_is_null_or_lists_fields_with_values_3 CHECK (set_fields <> '' AND set_fields NOT REGEXP '[^0-9A-Za-z._:=, -]'),
    CONSTRAINT encap_src_is_an_address_in_lower_case_3 CHECK (encap_src <> '' AND encap_src NOT REGEXP '[^0-9a-f.:]'),
    CONSTRAINT encap_dst_is_an_address_in_lower_case_3 CHECK (encap_dst <> '' AND encap_dst NOT REGEXP '[^0-9a-f.:]'),
    CONSTRAINT encap_src_mac_is_a_mac_in_lower_case_with_colons_3 CHECK (encap_src_mac <> '' AND encap_src_mac NOT REGEXP '[^0-9a-f:]'),
    CONSTRAINT encap_dst_mac_is_a_mac_in_lower_case_with_colons_3 CHECK (encap_dst_mac <> '' AND encap_dst_mac NOT REGEXP '[^0-9a-f:]'),
    CONSTRAINT a_tunnel_has_encap_src_encap_dst_and_encap_vni_3 CHECK (
        (encap_src IS NULL) = (encap_dst IS NULL) AND (encap_src IS NULL) = (encap_vni IS NULL)
        AND (encap_src IS NOT NULL OR encap_src_mac IS NULL AND encap_dst_mac IS NULL)),
    FOREIGN KEY (network_id, rule_id) REFERENCES layer_rules (network_id, id),
    INDEX rule_choices_by_rule (network_id, rule_id)
);

CREATE OR REPLACE ALGORITHM = TEMPTABLE VIEW port_layers AS
SELECT t.name AS tenant, w.name AS network, e.name AS endpoint, p.number AS number, l.name AS layer, l.owner AS owner,
       l.position AS position, l.id AS layer_id, m.port_id AS port_id, w.id AS network_id
FROM tenants t
JOIN networks w ON w.tenant_id = t.id
JOIN layers l ON l.network_id = w.id
JOIN layer_ports m ON m.network_id = w.id AND m.layer_id = l.id
JOIN ports p ON p.id = m.port_id
JOIN nodes e ON e.id = p.node_id;

CREATE OR REPLACE ALGORITHM = TEMPTABLE VIEW layer_listing AS
SELECT t.name AS tenant, w.name AS network, l.name AS layer, l.owner AS owner, g.name AS group_name, g.position AS group_position,
       r.direction AS direction, r.position AS position, CONCAT_WS(' ', r.verdict, r.protocol,
           CONCAT('from ', r.from_peers),
           CONCAT('src_port ', r.src_ports),
           CONCAT('to ', r.to_peers),
           CONCAT('port ', r.dst_ports),
           CONCAT('match ', r.match_fields)) AS rule,
       r.set_fields AS set_fields, r.encap_dst AS encap_dst, r.lookup AS lookup, r.stateful AS stateful, r.id AS rule_id,
       r.group_id AS group_id, w.id AS network_id
FROM tenants t
JOIN networks w ON w.tenant_id = t.id
JOIN layers l ON l.network_id = w.id
JOIN layer_groups g ON g.network_id = w.id AND g.layer_id = l.id
JOIN layer_rules r ON r.network_id = w.id AND r.group_id = g.id;

CREATE OR REPLACE ALGORITHM = TEMPTABLE VIEW mapping_listing AS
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
CREATE TRIGGER IF NOT EXISTS layers_insert AFTER INSERT ON layers FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    IF NEW.id < 1 THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row needs an id above zero: leave it out';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'layers', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS layers_update BEFORE UPDATE ON layers FOR EACH ROW BEGIN
    IF NEW.id <> OLD.id OR NEW.network_id <> OLD.network_id THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row keeps its id and its network: delete it and insert another';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'layers', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS layers_delete BEFORE DELETE ON layers FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, OLD.network_id, 'layers', OLD.id);
    DELETE layer_ports FROM layer_ports FORCE INDEX (layer_ports_key) WHERE network_id = OLD.network_id AND layer_id = OLD.id;
    DELETE layer_meters FROM layer_meters FORCE INDEX (layer_meters_key) WHERE network_id = OLD.network_id AND layer_id = OLD.id;
    DELETE mapping_tables FROM mapping_tables FORCE INDEX (mapping_tables_key) WHERE network_id = OLD.network_id AND layer_id = OLD.id;
    DELETE layer_groups FROM layer_groups FORCE INDEX (layer_groups_key) WHERE network_id = OLD.network_id AND layer_id = OLD.id;
END;
-- +goose StatementEnd

-- layer_ports
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS layer_ports_fill BEFORE INSERT ON layer_ports FOR EACH ROW BEGIN
    IF COALESCE(NEW.network_id, 0) = 0 THEN
        SET NEW.network_id = COALESCE((SELECT network_id FROM layers WHERE id = NEW.layer_id), 0);
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS layer_ports_insert AFTER INSERT ON layer_ports FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    IF NEW.id < 1 THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row needs an id above zero: leave it out';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'layer_ports', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS layer_ports_update BEFORE UPDATE ON layer_ports FOR EACH ROW BEGIN
    IF NEW.id <> OLD.id OR NEW.network_id <> OLD.network_id THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row keeps its id and its network: delete it and insert another';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'layer_ports', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS layer_ports_delete BEFORE DELETE ON layer_ports FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, OLD.network_id, 'layer_ports', OLD.id);
END;
-- +goose StatementEnd

-- layer_meters
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS layer_meters_fill BEFORE INSERT ON layer_meters FOR EACH ROW BEGIN
    IF COALESCE(NEW.network_id, 0) = 0 THEN
        SET NEW.network_id = COALESCE((SELECT network_id FROM layers WHERE id = NEW.layer_id), 0);
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS layer_meters_insert AFTER INSERT ON layer_meters FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    IF NEW.id < 1 THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row needs an id above zero: leave it out';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'layer_meters', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS layer_meters_update BEFORE UPDATE ON layer_meters FOR EACH ROW BEGIN
    IF NEW.id <> OLD.id OR NEW.network_id <> OLD.network_id THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row keeps its id and its network: delete it and insert another';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'layer_meters', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS layer_meters_delete BEFORE DELETE ON layer_meters FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, OLD.network_id, 'layer_meters', OLD.id);
END;
-- +goose StatementEnd

-- mapping_tables
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS mapping_tables_fill BEFORE INSERT ON mapping_tables FOR EACH ROW BEGIN
    IF COALESCE(NEW.network_id, 0) = 0 THEN
        SET NEW.network_id = COALESCE((SELECT network_id FROM layers WHERE id = NEW.layer_id), 0);
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS mapping_tables_insert AFTER INSERT ON mapping_tables FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    IF NEW.id < 1 THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row needs an id above zero: leave it out';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'mapping_tables', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS mapping_tables_update BEFORE UPDATE ON mapping_tables FOR EACH ROW BEGIN
    IF NEW.id <> OLD.id OR NEW.network_id <> OLD.network_id THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row keeps its id and its network: delete it and insert another';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'mapping_tables', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS mapping_tables_delete BEFORE DELETE ON mapping_tables FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, OLD.network_id, 'mapping_tables', OLD.id);
    DELETE mapping_entries FROM mapping_entries FORCE INDEX (mapping_entries_key) WHERE network_id = OLD.network_id AND table_id = OLD.id;
END;
-- +goose StatementEnd

-- mapping_entries
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS mapping_entries_fill BEFORE INSERT ON mapping_entries FOR EACH ROW BEGIN
    IF COALESCE(NEW.network_id, 0) = 0 THEN
        SET NEW.network_id = COALESCE((SELECT network_id FROM mapping_tables WHERE id = NEW.table_id), 0);
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS mapping_entries_insert AFTER INSERT ON mapping_entries FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    IF NEW.id < 1 THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row needs an id above zero: leave it out';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'mapping_entries', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS mapping_entries_update BEFORE UPDATE ON mapping_entries FOR EACH ROW BEGIN
    IF NEW.id <> OLD.id OR NEW.network_id <> OLD.network_id THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row keeps its id and its network: delete it and insert another';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'mapping_entries', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS mapping_entries_delete BEFORE DELETE ON mapping_entries FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, OLD.network_id, 'mapping_entries', OLD.id);
END;
-- +goose StatementEnd

-- layer_groups
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS layer_groups_fill BEFORE INSERT ON layer_groups FOR EACH ROW BEGIN
    IF COALESCE(NEW.network_id, 0) = 0 THEN
        SET NEW.network_id = COALESCE((SELECT network_id FROM layers WHERE id = NEW.layer_id), 0);
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS layer_groups_insert AFTER INSERT ON layer_groups FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    IF NEW.id < 1 THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row needs an id above zero: leave it out';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'layer_groups', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS layer_groups_update BEFORE UPDATE ON layer_groups FOR EACH ROW BEGIN
    IF NEW.id <> OLD.id OR NEW.network_id <> OLD.network_id THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row keeps its id and its network: delete it and insert another';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'layer_groups', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS layer_groups_delete BEFORE DELETE ON layer_groups FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, OLD.network_id, 'layer_groups', OLD.id);
    DELETE layer_rules FROM layer_rules FORCE INDEX (layer_rules_by_group) WHERE network_id = OLD.network_id AND group_id = OLD.id;
END;
-- +goose StatementEnd

-- layer_rules
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS layer_rules_fill BEFORE INSERT ON layer_rules FOR EACH ROW BEGIN
    IF COALESCE(NEW.network_id, 0) = 0 THEN
        SET NEW.network_id = COALESCE((SELECT network_id FROM layer_groups WHERE id = NEW.group_id), 0);
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS layer_rules_insert AFTER INSERT ON layer_rules FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    IF NEW.id < 1 THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row needs an id above zero: leave it out';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'layer_rules', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS layer_rules_update BEFORE UPDATE ON layer_rules FOR EACH ROW BEGIN
    IF NEW.id <> OLD.id OR NEW.network_id <> OLD.network_id THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row keeps its id and its network: delete it and insert another';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'layer_rules', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS layer_rules_delete BEFORE DELETE ON layer_rules FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, OLD.network_id, 'layer_rules', OLD.id);
    DELETE rule_choices FROM rule_choices FORCE INDEX (rule_choices_by_rule) WHERE network_id = OLD.network_id AND rule_id = OLD.id;
END;
-- +goose StatementEnd

-- rule_choices
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS rule_choices_fill BEFORE INSERT ON rule_choices FOR EACH ROW BEGIN
    IF COALESCE(NEW.network_id, 0) = 0 THEN
        SET NEW.network_id = COALESCE((SELECT network_id FROM layer_rules WHERE id = NEW.rule_id), 0);
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS rule_choices_insert AFTER INSERT ON rule_choices FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    IF NEW.id < 1 THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row needs an id above zero: leave it out';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'rule_choices', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS rule_choices_update BEFORE UPDATE ON rule_choices FOR EACH ROW BEGIN
    IF NEW.id <> OLD.id OR NEW.network_id <> OLD.network_id THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row keeps its id and its network: delete it and insert another';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'rule_choices', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS rule_choices_delete BEFORE DELETE ON rule_choices FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, OLD.network_id, 'rule_choices', OLD.id);
END;
-- +goose StatementEnd

-- The parts that networks and ports have in these tables.
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS networks_delete_layers BEFORE DELETE ON networks FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    DELETE layers FROM layers FORCE INDEX (layers_key) WHERE network_id = OLD.id;
END;
CREATE TRIGGER IF NOT EXISTS ports_delete_layers BEFORE DELETE ON ports FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    DELETE layer_ports FROM layer_ports FORCE INDEX (layer_ports_by_port) WHERE network_id = OLD.network_id AND port_id = OLD.id;
END;
-- +goose StatementEnd
