/* The module, and the five functions of the original extension. */

#include "attach.h"
#include "guards.h"
#include "open.h"
#include "report.h"
#include "ring.h"
#include "session.h"

#include <ext/spl/spl_exceptions.h>
#include <ext/standard/info.h>

#include "ketama_arginfo.h"

#define CONTINUUM_TYPE "ketama continuum"

ZEND_DECLARE_MODULE_GLOBALS(ketama)

static int le_continuum;

/* Returns the ring, or throws a TypeError and returns NULL. */
static const ketama_ring *fetch_ring(zval *continuum)
{
    return zend_fetch_resource(Z_RES_P(continuum), CONTINUUM_TYPE, le_continuum);
}

PHP_FUNCTION(ketama_roll)
{
    char *filename;
    size_t length;
    if (zend_parse_parameters(ZEND_NUM_ARGS(), "p", &filename, &length) == FAILURE)
        RETURN_THROWS();
    ketama_ring *ring = php_ketama_open(filename);
    if (!ring)
        RETURN_THROWS();
    RETURN_RES(zend_register_resource(ring, le_continuum));
}

PHP_FUNCTION(ketama_get_server)
{
    zend_string *key;
    zval *continuum;
    ZEND_PARSE_PARAMETERS_START(2, 2)
        Z_PARAM_STR(key)
        Z_PARAM_RESOURCE(continuum)
    ZEND_PARSE_PARAMETERS_END();
    const ketama_ring *ring = fetch_ring(continuum);
    if (!ring)
        RETURN_THROWS();

    /* The original ends a key at its first NUL. */
    ketama_point point = ketama_ring_lookup_point(ring, ZSTR_VAL(key), strlen(ZSTR_VAL(key)));
    array_init(return_value);
    add_assoc_long(return_value, "point", (zend_long)point.position);
    add_assoc_string(return_value, "ip", ketama_ring_address(ring, point.server));
}

PHP_FUNCTION(ketama_destroy)
{
    zval *continuum;
    if (zend_parse_parameters(ZEND_NUM_ARGS(), "r", &continuum) == FAILURE || !fetch_ring(continuum))
        RETURN_THROWS();
    zend_list_close(Z_RES_P(continuum));
}

PHP_FUNCTION(ketama_print_continuum)
{
    zval *continuum;
    const ketama_ring *ring;
    if (zend_parse_parameters(ZEND_NUM_ARGS(), "r", &continuum) == FAILURE || !(ring = fetch_ring(continuum)))
        RETURN_THROWS();

    size_t count = ketama_ring_points(ring, NULL, 0);
    ketama_point *points = safe_emalloc(count, sizeof *points, 0);
    ketama_ring_points(ring, points, count);
    php_printf("Numpoints in continuum: %zu\n", count);
    /* An output handler is script code, and may destroy the continuum between two lines. */
    for (size_t i = 0; i < count && !EG(exception) && (ring = fetch_ring(continuum)); i++)
        php_printf("%s (%u)\n", ketama_ring_address(ring, points[i].server), points[i].position);
    efree(points);
}

PHP_FUNCTION(ketama_error)
{
    ZEND_PARSE_PARAMETERS_NONE();
    RETURN_STRING(KETAMA_G(error));
}

static void free_continuum(zend_resource *resource)
{
    ketama_ring_free(resource->ptr);
}

static PHP_GINIT_FUNCTION(ketama)
{
#if defined(ZTS) && defined(COMPILE_DL_KETAMA)
    ZEND_TSRMLS_CACHE_UPDATE();
#endif
    memset(ketama_globals, 0, sizeof *ketama_globals);
    zend_hash_init(&ketama_globals->followed, 0, NULL, php_ketama_free_followed, true);
}

static PHP_GSHUTDOWN_FUNCTION(ketama)
{
    zend_hash_destroy(&ketama_globals->followed);
}

static PHP_MINIT_FUNCTION(ketama)
{
    le_continuum = zend_register_list_destructors_ex(free_continuum, NULL, CONTINUUM_TYPE, module_number);
    php_ketama_exception_ce = register_class_Ketama_Exception(spl_ce_RuntimeException);
    php_ketama_init_ring_class(register_class_Ketama_Ring());
    php_ketama_start_attaching(type);
    /* Nothing could take the handler back when dl()'s module is unloaded. */
    if (type != MODULE_TEMPORARY)
        php_ketama_register_session_handler();
    return SUCCESS;
}

static PHP_MSHUTDOWN_FUNCTION(ketama)
{
    (void)type;
    (void)module_number;
    php_ketama_stop_attaching();
    return SUCCESS;
}

static PHP_RINIT_FUNCTION(ketama)
{
    (void)type;
    (void)module_number;
    KETAMA_G(error)[0] = '\0';
    /* A session's handler may have made them again after the last request's end. */
    KETAMA_G(attached_objects) = KETAMA_G(put_off) = NULL;
    return SUCCESS;
}

static PHP_RSHUTDOWN_FUNCTION(ketama)
{
    (void)type;
    (void)module_number;
    php_ketama_relieve_guards();
    return SUCCESS;
}

static PHP_MINFO_FUNCTION(ketama)
{
    php_info_print_table_start();
    php_info_print_table_row(2, "ketama support", "enabled");
    php_info_print_table_row(2, "Extension version", zend_module->version);
    php_info_print_table_row(2, "Library version", ketama_library_version());
    php_info_print_table_row(2, "php-memcached", *php_ketama_memcached_obstacle ? php_ketama_memcached_obstacle : "can be attached");
    php_info_print_table_end();
}

/* So that these start first, in whichever order php.ini has them. */
static const zend_module_dep dependencies[] = {
    ZEND_MOD_OPTIONAL("memcached")
    ZEND_MOD_OPTIONAL("session")
    ZEND_MOD_END
};

zend_module_entry ketama_module_entry = {
    STANDARD_MODULE_HEADER_EX,
    NULL,
    dependencies,
    "ketama",
    ext_functions,
    PHP_MINIT(ketama),
    PHP_MSHUTDOWN(ketama),
    PHP_RINIT(ketama),
    PHP_RSHUTDOWN(ketama),
    PHP_MINFO(ketama),
    PHP_KETAMA_VERSION,
    PHP_MODULE_GLOBALS(ketama),
    PHP_GINIT(ketama),
    PHP_GSHUTDOWN(ketama),
    NULL,
    STANDARD_MODULE_PROPERTIES_EX,
};

#ifdef COMPILE_DL_KETAMA
#ifdef ZTS
ZEND_TSRMLS_CACHE_DEFINE()
#endif
ZEND_GET_MODULE(ketama)
#endif
