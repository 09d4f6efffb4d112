/* The arrays that callers pass: servers, keys, and what is down. */

#include "arrays.h"

#include "report.h"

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

/* Each address's zone, or NULL; or throws. The caller frees the array. */
static const char **read_zones(HashTable *zones, const char **addresses, size_t count)
{
    const char **found = ecalloc(count, sizeof *found);
    HashTable used;
    zend_hash_init(&used, 0, NULL, NULL, false);
    for (size_t i = 0; i < count && !EG(exception); i++) {
        zval *zone = zend_symtable_str_find(zones, addresses[i], strlen(addresses[i]));
        if (!zone)
            continue;
        ZVAL_DEREF(zone);
        if (Z_TYPE_P(zone) != IS_STRING || strlen(Z_STRVAL_P(zone)) != Z_STRLEN_P(zone))
            zend_argument_type_error(3, "must map addresses to strings without null bytes");
        else
            found[i] = Z_STRVAL_P(zone);
        zend_hash_str_add_empty_element(&used, addresses[i], strlen(addresses[i]));
    }
    if (!EG(exception) && zend_hash_num_elements(&used) < zend_hash_num_elements(zones))
        zend_argument_value_error(3, "names an address that is not among the servers");
    zend_hash_destroy(&used);
    return found;
}

ketama_ring *php_ketama_from_array(HashTable *servers, const char *dialect, HashTable *zones)
{
    ketama_ring *ring = NULL;
    size_t count = 0;
    zend_string *key;
    zval *value;
    size_t room = zend_hash_num_elements(servers);
    const char **addresses = safe_emalloc(room, sizeof *addresses, 0);
    uint64_t *weights = safe_emalloc(room, sizeof *weights, 0);
    bool is_weighted = !is_list_of_addresses(servers);
    ZEND_HASH_FOREACH_STR_KEY_VAL(servers, key, value) {
        if (!read_server(key, value, &addresses[count], is_weighted ? &weights[count] : NULL))
            break;
        count++;
    } ZEND_HASH_FOREACH_END();

    const char **zone_names = zones && !EG(exception) ? read_zones(zones, addresses, count) : NULL;
    if (!EG(exception)) {
        ring = ketama_ring_new_in_zones(addresses, is_weighted ? weights : NULL, zone_names, count, dialect);
        php_ketama_set_error(ketama_error());
        php_ketama_log_warnings(ring);
    }
    if (zone_names)
        efree(zone_names);
    efree(addresses);
    efree(weights);
    return ring;
}

zend_string *php_ketama_element_text(zval *element, uint32_t argument)
{
    ZVAL_DEREF(element);
    if (Z_TYPE_P(element) == IS_STRING || Z_TYPE_P(element) == IS_LONG)
        return zval_get_string(element);
    zend_argument_type_error(argument, "must hold only strings and integers, %s found",
                             zend_zval_type_name(element));
    return NULL;
}

uint8_t *php_ketama_down_flags(const ketama_ring *ring, HashTable *down, uint32_t argument)
{
    if (!down || zend_hash_num_elements(down) == 0)
        return NULL;
    uint8_t *flags = ecalloc(ketama_ring_count(ring), 1);
    zval *element;
    ZEND_HASH_FOREACH_VAL(down, element) {
        zend_string *name = php_ketama_element_text(element, argument);
        if (!name) {
            efree(flags);
            return NULL;
        }
        ketama_ring_mark_down(ring, ZSTR_VAL(name), ZSTR_LEN(name), flags);
        zend_string_release(name);
    } ZEND_HASH_FOREACH_END();
    return flags;
}
