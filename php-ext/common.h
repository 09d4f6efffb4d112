/* What every file of the extension uses. */

#ifndef PHP_KETAMA_COMMON_H
#define PHP_KETAMA_COMMON_H

#ifdef HAVE_CONFIG_H
#include "config.h"
#endif

#include <php.h>
#include <zend_exceptions.h>

#include <ketama_ring.h>

#include "php_ketama.h"

#if PHP_VERSION_ID < 80100
/* There a class refuses through its handlers instead. */
#define ZEND_ACC_NOT_SERIALIZABLE 0

static inline bool zend_array_is_list(zend_array *array)
{
    zend_ulong expected = 0, index;
    zend_string *name;
    ZEND_HASH_FOREACH_KEY(array, index, name) {
        if (name || index != expected++)
            return false;
    } ZEND_HASH_FOREACH_END();
    return true;
}

static inline zval *zend_hash_index_lookup(HashTable *table, zend_ulong index)
{
    zval *found = zend_hash_index_find(table, index);
    return found ? found : zend_hash_index_add_empty_element(table, index);
}
#endif

ZEND_BEGIN_MODULE_GLOBALS(ketama)
    /* Not the library's own text, which would outlive the request and miss open_basedir. */
    char error[255];
    /* The files that clients are attached to, by absolute path. */
    HashTable followed;
    /* Whether php-memcached has been seen to keep its clients where we look for them. */
    bool knows_objects, knows_sessions;
    /* Of the last session that was opened. */
    char session_fingerprint[17], session_problem[255];
    /* Why a file does not fit the session settings. */
    char session_objection[2 * MAXPATHLEN + 1024];
    /* For this request, or NULL: by handle the objects that were attached, and by client the
     * calls that wait for an attach(). */
    HashTable *attached_objects, *put_off;
    /* By client, the calls that set its hash or distribution before attach(). */
    HashTable *ignored_options;
ZEND_END_MODULE_GLOBALS(ketama)

ZEND_EXTERN_MODULE_GLOBALS(ketama)
#define KETAMA_G(member) ZEND_MODULE_GLOBALS_ACCESSOR(ketama, member)

#endif
