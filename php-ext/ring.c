/* The class Ketama\Ring. */

#include "ring.h"

#include <zend_interfaces.h>

#include "arrays.h"
#include "open.h"
#include "report.h"

enum { BATCH = 256, RECENT = 256 };

typedef struct {
    ketama_ring *ring;
    /* Each server's, made when first needed. */
    zend_string **addresses;
    zend_object std;
} ring_object;

static zend_class_entry *ring_ce;
static zend_object_handlers ring_handlers;

static ring_object *from_object(zend_object *object)
{
    return (ring_object *)((char *)object - offsetof(ring_object, std));
}

static zend_object *create_object(zend_class_entry *ce)
{
    ring_object *object = zend_object_alloc(sizeof *object, ce);
    zend_object_std_init(&object->std, ce);
    object->std.handlers = &ring_handlers;
    return &object->std;
}

static void free_object(zend_object *object)
{
    ring_object *self = from_object(object);
    if (self->addresses) {
        for (uint32_t server = ketama_ring_count(self->ring); server--;)
            if (self->addresses[server])
                zend_string_release(self->addresses[server]);
        efree(self->addresses);
    }
    ketama_ring_free(self->ring);
    zend_object_std_dtor(object);
}

void php_ketama_init_ring_class(zend_class_entry *ce)
{
    ring_ce = ce;
    ring_ce->create_object = create_object;
    ring_handlers = std_object_handlers;
    ring_handlers.offset = offsetof(ring_object, std);
    ring_handlers.free_obj = free_object;
    ring_handlers.clone_obj = NULL;
    ring_handlers.compare = zend_objects_not_comparable;
#if PHP_VERSION_ID < 80100
    ring_ce->serialize = zend_class_serialize_deny;
    ring_ce->unserialize = zend_class_unserialize_deny;
#endif
}

#define THIS from_object(Z_OBJ_P(ZEND_THIS))
#define THIS_RING (THIS->ring)

/* The object keeps the string. */
static zend_string *address_of(ring_object *self, uint32_t server)
{
    if (!self->addresses)
        self->addresses = ecalloc(ketama_ring_count(self->ring), sizeof *self->addresses);
    if (!self->addresses[server]) {
        const char *address = ketama_ring_address(self->ring, server);
        self->addresses[server] = zend_string_init(address, strlen(address), 0);
    }
    return self->addresses[server];
}

static void return_ring(zval *return_value, ketama_ring *ring)
{
    if (ring) {
        object_init_ex(return_value, ring_ce);
        from_object(Z_OBJ_P(return_value))->ring = ring;
    }
}

PHP_METHOD(Ketama_Ring, __construct)
{
    (void)return_value;
    ZEND_PARSE_PARAMETERS_NONE();
}

PHP_METHOD(Ketama_Ring, fromFile)
{
    char *filename;
    size_t length;
    if (zend_parse_parameters(ZEND_NUM_ARGS(), "p", &filename, &length) == FAILURE)
        RETURN_THROWS();
    return_ring(return_value, php_ketama_open(filename));
}

PHP_METHOD(Ketama_Ring, fromArray)
{
    HashTable *servers, *zones = NULL;
    char *dialect = NULL;
    size_t dialect_length;
    if (zend_parse_parameters(ZEND_NUM_ARGS(), "h|ph", &servers, &dialect, &dialect_length, &zones) ==
        FAILURE)
        RETURN_THROWS();
    return_ring(return_value, php_ketama_from_array(servers, dialect, zones));
}

PHP_METHOD(Ketama_Ring, fromText)
{
    zend_string *text;
    if (zend_parse_parameters(ZEND_NUM_ARGS(), "S", &text) == FAILURE)
        RETURN_THROWS();
    ketama_ring *ring = ketama_ring_parse(ZSTR_VAL(text), ZSTR_LEN(text));
    php_ketama_set_error(ketama_error());
    return_ring(return_value, ring);
}

/* The key's first live server; or throws and returns KETAMA_NO_SERVER. */
static uint32_t live_server(const ketama_ring *ring, const zend_string *key, const uint8_t *down)
{
    uint32_t server = ketama_ring_lookup_skipping(ring, ZSTR_VAL(key), ZSTR_LEN(key), down);
    if (server == KETAMA_NO_SERVER)
        zend_throw_exception(php_ketama_exception_ce, "every server is down", 0);
    return server;
}

/* False only if no element can name the server, which spares most look-ups the flags. */
static bool may_be_down(ring_object *self, uint32_t server, HashTable *down)
{
    const char *zone = ketama_ring_zone(self->ring, server);
    zval *name;
    ZEND_HASH_FOREACH_VAL(down, name) {
        if (Z_TYPE_P(name) != IS_STRING || zend_string_equals(Z_STR_P(name), address_of(self, server)) ||
            (zone && strstr(Z_STRVAL_P(name), zone)))
            return true;
    } ZEND_HASH_FOREACH_END();
    return false;
}

PHP_METHOD(Ketama_Ring, lookup)
{
    zend_string *key;
    HashTable *down = NULL;
    ZEND_PARSE_PARAMETERS_START(1, 2)
        Z_PARAM_STR(key)
        Z_PARAM_OPTIONAL
        Z_PARAM_ARRAY_HT(down)
    ZEND_PARSE_PARAMETERS_END();

    uint32_t server = ketama_ring_lookup(THIS_RING, ZSTR_VAL(key), ZSTR_LEN(key));
    if (down && may_be_down(THIS, server, down)) {
        uint8_t *flags = php_ketama_down_flags(THIS_RING, down, 2);
        if (!flags)
            RETURN_THROWS();
        server = live_server(THIS_RING, key, flags);
        efree(flags);
        if (EG(exception))
            RETURN_THROWS();
    }
    RETURN_STR_COPY(address_of(THIS, server));
}

typedef struct {
    size_t count;
    zval *elements[BATCH];
    zend_string *keys[BATCH];
    const char *texts[BATCH];
    size_t lengths[BATCH];
    /* By the server's number, which is quicker than by its address. */
    uint32_t recent_servers[RECENT];
    HashTable *recent_groups[RECENT];
} batch;

static HashTable *group_of(HashTable *groups, zend_string *address)
{
    zval *group = zend_symtable_find(groups, address);
    if (!group) {
        zval empty;
        array_init(&empty);
        zend_hash_real_init_packed(Z_ARRVAL(empty));
        group = zend_symtable_add_new(groups, address, &empty);
    }
    return Z_ARRVAL_P(group);
}

static void add_to_group(HashTable *group, zval *key)
{
    ZVAL_DEREF(key);
    Z_TRY_ADDREF_P(key);
    if (group->nNumUsed == group->nTableSize)
        zend_hash_extend(group, 2 * group->nTableSize, true);
    ZEND_HASH_FILL_PACKED(group) {
        ZEND_HASH_FILL_ADD(key);
    } ZEND_HASH_FILL_END();
}

/* Adds the batch's keys to their servers' groups, and empties it. */
static void flush_batch(batch *pending, ring_object *self, const uint8_t *down, HashTable *groups)
{
    uint32_t servers[BATCH];
    ketama_ring_lookup_many(self->ring, pending->texts, pending->lengths, pending->count, servers);
    for (size_t i = 0; i < pending->count; i++) {
        if (down && down[servers[i]] && !EG(exception))
            servers[i] = live_server(self->ring, pending->keys[i], down);
        if (!EG(exception)) {
            size_t slot = servers[i] % RECENT;
            if (pending->recent_servers[slot] != servers[i])
                pending->recent_groups[slot] = group_of(groups, address_of(self, servers[i]));
            pending->recent_servers[slot] = servers[i];
            add_to_group(pending->recent_groups[slot], pending->elements[i]);
        }
        zend_string_release(pending->keys[i]);
    }
    pending->count = 0;
}

PHP_METHOD(Ketama_Ring, group)
{
    HashTable *keys, *down = NULL;
    zval *element;
    batch pending;
    if (zend_parse_parameters(ZEND_NUM_ARGS(), "h|h", &keys, &down) == FAILURE)
        RETURN_THROWS();

    uint8_t *flags = php_ketama_down_flags(THIS_RING, down, 2);
    pending.count = 0;
    memset(pending.recent_servers, 0xff, sizeof pending.recent_servers);
    array_init_size(return_value, MIN(zend_hash_num_elements(keys), ketama_ring_count(THIS_RING)));
    ZEND_HASH_FOREACH_VAL(keys, element) {
        zend_string *key = EG(exception) ? NULL : php_ketama_element_text(element, 1);
        if (!key)
            break;
        pending.keys[pending.count] = key;
        pending.texts[pending.count] = ZSTR_VAL(key);
        pending.lengths[pending.count] = ZSTR_LEN(key);
        pending.elements[pending.count++] = element;
        if (pending.count == BATCH)
            flush_batch(&pending, THIS, flags, Z_ARRVAL_P(return_value));
    } ZEND_HASH_FOREACH_END();
    flush_batch(&pending, THIS, flags, Z_ARRVAL_P(return_value));
    if (flags)
        efree(flags);
}

PHP_METHOD(Ketama_Ring, replicas)
{
    zend_string *key;
    zend_long count;
    HashTable *down = NULL;
    if (zend_parse_parameters(ZEND_NUM_ARGS(), "Sl|h", &key, &count, &down) == FAILURE)
        RETURN_THROWS();
    if (count < 1) {
        zend_argument_value_error(2, "must be greater than 0");
        RETURN_THROWS();
    }

    uint8_t *flags = php_ketama_down_flags(THIS_RING, down, 3);
    if (EG(exception))
        RETURN_THROWS();
    size_t wanted = MIN((zend_ulong)count, ketama_ring_count(THIS_RING));
    uint32_t *servers = safe_emalloc(wanted, sizeof *servers, 0);
    size_t found = ketama_ring_replicas_skipping(THIS_RING, ZSTR_VAL(key), ZSTR_LEN(key), flags,
                                                 servers, wanted);
    array_init(return_value);
    for (size_t i = 0; i < found; i++)
        add_next_index_str(return_value, zend_string_copy(address_of(THIS, servers[i])));
    efree(servers);
    if (flags)
        efree(flags);
}

PHP_METHOD(Ketama_Ring, servers)
{
    ZEND_PARSE_PARAMETERS_NONE();
    array_init(return_value);
    for (uint32_t server = 0; server < ketama_ring_count(THIS_RING); server++) {
        const char *address = ketama_ring_address(THIS_RING, server);
        zval *repeat = zend_symtable_str_find(Z_ARRVAL_P(return_value), address, strlen(address));
        uint64_t weight = ketama_ring_weight(THIS_RING, server) + (repeat ? Z_LVAL_P(repeat) : 0);
        add_assoc_long(return_value, address, (zend_long)MIN(weight, (uint64_t)ZEND_LONG_MAX));
    }
}

PHP_METHOD(Ketama_Ring, shares)
{
    ZEND_PARSE_PARAMETERS_NONE();
    uint32_t count = ketama_ring_count(THIS_RING);
    double *shares = safe_emalloc(count, sizeof *shares, 0);
    if (ketama_ring_shares(THIS_RING, shares, count) != count)
        zend_throw_exception(php_ketama_exception_ce, "not enough memory", 0);
    array_init(return_value);
    for (uint32_t server = 0; server < count && !EG(exception); server++) {
        const char *address = ketama_ring_address(THIS_RING, server);
        zval *repeat = zend_symtable_str_find(Z_ARRVAL_P(return_value), address, strlen(address));
        add_assoc_double(return_value, address, shares[server] + (repeat ? Z_DVAL_P(repeat) : 0));
    }
    efree(shares);
}

PHP_METHOD(Ketama_Ring, fingerprint)
{
    ZEND_PARSE_PARAMETERS_NONE();
    const char *fingerprint = ketama_ring_fingerprint(THIS_RING);
    if (!fingerprint) {
        zend_throw_exception(php_ketama_exception_ce, "not enough memory", 0);
        RETURN_THROWS();
    }
    RETURN_STRING(fingerprint);
}

PHP_METHOD(Ketama_Ring, warnings)
{
    const char *warning;
    ZEND_PARSE_PARAMETERS_NONE();
    array_init(return_value);
    for (size_t index = 0; (warning = ketama_ring_warning(THIS_RING, index)); index++)
        add_next_index_string(return_value, warning);
}
