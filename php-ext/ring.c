/* The class Ketama\Ring. */

#include "ring.h"

enum { BATCH = 256 };

typedef struct {
    ketama_ring *ring;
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
    ketama_ring_free(from_object(object)->ring);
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
}

#define THIS_RING (from_object(Z_OBJ_P(ZEND_THIS))->ring)

static void return_ring(zval *return_value, ketama_ring *ring)
{
    if (ring) {
        object_init_ex(return_value, ring_ce);
        from_object(Z_OBJ_P(return_value))->ring = ring;
    }
}

/* A string for a key or an address, which PHP's arrays may have made an integer. Throws and
 * returns NULL for anything else. */
static zend_string *element_text(zval *element, uint32_t argument)
{
    ZVAL_DEREF(element);
    if (Z_TYPE_P(element) == IS_STRING || Z_TYPE_P(element) == IS_LONG)
        return zval_get_string(element);
    zend_argument_type_error(argument, "must hold only strings and integers, %s found",
                             zend_zval_type_name(element));
    return NULL;
}

/* A flag for each server, or NULL if none is down or it threw. An unknown address is no error: its
 * server may have just left the list. */
static uint8_t *down_flags(const ketama_ring *ring, HashTable *down, uint32_t argument)
{
    if (!down || zend_hash_num_elements(down) == 0)
        return NULL;
    HashTable addresses;
    zval *element;
    zend_hash_init(&addresses, zend_hash_num_elements(down), NULL, NULL, 0);
    ZEND_HASH_FOREACH_VAL(down, element) {
        zend_string *address = element_text(element, argument);
        if (!address)
            break;
        zend_hash_add_empty_element(&addresses, address);
        zend_string_release(address);
    } ZEND_HASH_FOREACH_END();

    uint8_t *flags = EG(exception) ? NULL : emalloc(ketama_ring_count(ring));
    for (uint32_t server = 0; flags && server < ketama_ring_count(ring); server++) {
        const char *address = ketama_ring_address(ring, server);
        const char *zone = ketama_ring_zone(ring, server);
        flags[server] = zend_hash_str_exists(&addresses, address, strlen(address)) ||
                        (zone && zend_hash_str_exists(&addresses, zone, strlen(zone)));
    }
    zend_hash_destroy(&addresses);
    return flags;
}

/* The key's first live server; or throws and returns NULL. */
static const char *live_address(const ketama_ring *ring, const zend_string *key,
                                const uint8_t *down)
{
    const char *address = ketama_ring_address(
        ring, ketama_ring_lookup_skipping(ring, ZSTR_VAL(key), ZSTR_LEN(key), down));
    if (!address)
        zend_throw_exception(php_ketama_exception_ce, "every server is down", 0);
    return address;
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

/* Weights from parse_ini_file and the environment are strings. */
static bool as_integer(const zval *value, zend_long *number)
{
    if (Z_TYPE_P(value) == IS_STRING)
        return is_numeric_string(Z_STRVAL_P(value), Z_STRLEN_P(value), number, NULL, 0) == IS_LONG;
    *number = Z_TYPE_P(value) == IS_LONG ? Z_LVAL_P(value) : 0;
    return Z_TYPE_P(value) == IS_LONG;
}

/* array_diff and unset leave holes in a list. With holes, a number may rather be the weight of an
 * address that PHP has made an integer key. */
static bool is_list_of_addresses(HashTable *servers)
{
    zend_string *key;
    zval *value;
    zend_long number;
    if (zend_array_is_list(servers))
        return true;
    ZEND_HASH_FOREACH_STR_KEY_VAL(servers, key, value) {
        ZVAL_DEREF(value);
        if (key || as_integer(value, &number))
            return false;
    } ZEND_HASH_FOREACH_END();
    return true;
}

/* Takes one element of fromArray's argument, or throws and returns false. `weight` is NULL if the
 * argument is a plain list. */
static bool read_server(zend_string *key, zval *value, const char **address, uint64_t *weight)
{
    zend_long number = 0;
    ZVAL_DEREF(value);
    if (weight ? !key || !as_integer(value, &number) : Z_TYPE_P(value) != IS_STRING) {
        zend_argument_type_error(1, "must map addresses to integer weights, or list addresses");
        return false;
    }
    const zend_string *text = weight ? key : Z_STR_P(value);
    if (number < 0 || strlen(ZSTR_VAL(text)) != ZSTR_LEN(text)) {
        zend_argument_value_error(1, "must not hold a negative weight or a null byte");
        return false;
    }
    *address = ZSTR_VAL(text);
    if (weight)
        *weight = (uint64_t)number;
    return true;
}

PHP_METHOD(Ketama_Ring, fromArray)
{
    HashTable *servers;
    char *dialect = NULL;
    size_t dialect_length, count = 0;
    zend_string *key;
    zval *value;
    if (zend_parse_parameters(ZEND_NUM_ARGS(), "h|p", &servers, &dialect, &dialect_length) ==
        FAILURE)
        RETURN_THROWS();

    size_t room = zend_hash_num_elements(servers);
    const char **addresses = safe_emalloc(room, sizeof *addresses, 0);
    uint64_t *weights = safe_emalloc(room, sizeof *weights, 0);
    bool is_weighted = !is_list_of_addresses(servers);
    ZEND_HASH_FOREACH_STR_KEY_VAL(servers, key, value) {
        if (!read_server(key, value, &addresses[count], is_weighted ? &weights[count] : NULL))
            break;
        count++;
    } ZEND_HASH_FOREACH_END();

    if (!EG(exception)) {
        ketama_ring *ring =
            ketama_ring_new(addresses, is_weighted ? weights : NULL, count, dialect);
        php_ketama_set_error(ketama_error());
        php_ketama_log_warnings(ring);
        return_ring(return_value, ring);
    }
    efree(addresses);
    efree(weights);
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

    uint8_t *flags = down_flags(THIS_RING, down, 2);
    const char *address = EG(exception) ? NULL : live_address(THIS_RING, key, flags);
    if (flags)
        efree(flags);
    if (address)
        RETURN_STRING(address);
}

typedef struct {
    size_t count;
    zval *elements[BATCH];
    zend_string *keys[BATCH];
} batch;

static void add_to_group(HashTable *groups, const char *address, zval *key)
{
    zval *group = zend_symtable_str_find(groups, address, strlen(address));
    if (!group) {
        zval empty;
        array_init(&empty);
        group = zend_symtable_str_update(groups, address, strlen(address), &empty);
    }
    ZVAL_DEREF(key);
    Z_TRY_ADDREF_P(key);
    add_next_index_zval(group, key);
}

/* Adds the batch's keys to their servers' groups, and empties it. */
static void flush_batch(batch *pending, const ketama_ring *ring, const uint8_t *down,
                        HashTable *groups)
{
    const char *keys[BATCH] = {0};
    size_t lengths[BATCH] = {0};
    uint32_t servers[BATCH];
    for (size_t i = 0; i < pending->count; i++) {
        keys[i] = ZSTR_VAL(pending->keys[i]);
        lengths[i] = ZSTR_LEN(pending->keys[i]);
    }
    ketama_ring_lookup_many(ring, keys, lengths, pending->count, servers);
    for (size_t i = 0; i < pending->count; i++) {
        if (!EG(exception)) {
            bool is_down = down && down[servers[i]];
            const char *address = is_down ? live_address(ring, pending->keys[i], down)
                                          : ketama_ring_address(ring, servers[i]);
            if (address)
                add_to_group(groups, address, pending->elements[i]);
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

    uint8_t *flags = down_flags(THIS_RING, down, 2);
    pending.count = 0;
    array_init(return_value);
    ZEND_HASH_FOREACH_VAL(keys, element) {
        if (EG(exception) || !(pending.keys[pending.count] = element_text(element, 1)))
            break;
        pending.elements[pending.count++] = element;
        if (pending.count == BATCH)
            flush_batch(&pending, THIS_RING, flags, Z_ARRVAL_P(return_value));
    } ZEND_HASH_FOREACH_END();
    flush_batch(&pending, THIS_RING, flags, Z_ARRVAL_P(return_value));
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

    uint8_t *flags = down_flags(THIS_RING, down, 3);
    if (EG(exception))
        RETURN_THROWS();
    size_t wanted = MIN((zend_ulong)count, ketama_ring_count(THIS_RING));
    uint32_t *servers = safe_emalloc(wanted, sizeof *servers, 0);
    size_t found = ketama_ring_replicas_skipping(THIS_RING, ZSTR_VAL(key), ZSTR_LEN(key), flags,
                                                 servers, wanted);
    array_init(return_value);
    for (size_t i = 0; i < found; i++)
        add_next_index_string(return_value, ketama_ring_address(THIS_RING, servers[i]));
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

PHP_METHOD(Ketama_Ring, warnings)
{
    const char *warning;
    ZEND_PARSE_PARAMETERS_NONE();
    array_init(return_value);
    for (size_t index = 0; (warning = ketama_ring_warning(THIS_RING, index)); index++)
        add_next_index_string(return_value, warning);
}
