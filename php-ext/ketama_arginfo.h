/* This is a generated file, edit the .stub.php file instead.
 * Stub hash: 8d7f0e5c375d90a10d38a081fa72e632e4ac5f5b */

ZEND_BEGIN_ARG_INFO_EX(arginfo_ketama_roll, 0, 0, 1)
	ZEND_ARG_TYPE_INFO(0, filename, IS_STRING, 0)
ZEND_END_ARG_INFO()

ZEND_BEGIN_ARG_WITH_RETURN_TYPE_INFO_EX(arginfo_ketama_get_server, 0, 2, IS_ARRAY, 0)
	ZEND_ARG_TYPE_INFO(0, key, IS_STRING, 0)
	ZEND_ARG_INFO(0, continuum)
ZEND_END_ARG_INFO()

ZEND_BEGIN_ARG_WITH_RETURN_TYPE_INFO_EX(arginfo_ketama_destroy, 0, 1, IS_VOID, 0)
	ZEND_ARG_INFO(0, continuum)
ZEND_END_ARG_INFO()

#define arginfo_ketama_print_continuum arginfo_ketama_destroy

ZEND_BEGIN_ARG_WITH_RETURN_TYPE_INFO_EX(arginfo_ketama_error, 0, 0, IS_STRING, 0)
ZEND_END_ARG_INFO()

ZEND_BEGIN_ARG_WITH_RETURN_TYPE_INFO_EX(arginfo_Ketama_attach, 0, 2, IS_VOID, 0)
	ZEND_ARG_OBJ_INFO(0, client, Memcached, 0)
	ZEND_ARG_TYPE_INFO(0, filename, IS_STRING, 0)
ZEND_END_ARG_INFO()

ZEND_BEGIN_ARG_WITH_RETURN_TYPE_INFO_EX(arginfo_Ketama_status, 0, 0, IS_ARRAY, 0)
	ZEND_ARG_OBJ_INFO_WITH_DEFAULT_VALUE(0, client, Memcached, 1, "null")
ZEND_END_ARG_INFO()

ZEND_BEGIN_ARG_INFO_EX(arginfo_class_Ketama_Ring___construct, 0, 0, 0)
ZEND_END_ARG_INFO()

ZEND_BEGIN_ARG_WITH_RETURN_OBJ_INFO_EX(arginfo_class_Ketama_Ring_fromFile, 0, 1, Ketama\\Ring, 0)
	ZEND_ARG_TYPE_INFO(0, filename, IS_STRING, 0)
ZEND_END_ARG_INFO()

ZEND_BEGIN_ARG_WITH_RETURN_OBJ_INFO_EX(arginfo_class_Ketama_Ring_fromArray, 0, 1, Ketama\\Ring, 0)
	ZEND_ARG_TYPE_INFO(0, servers, IS_ARRAY, 0)
	ZEND_ARG_TYPE_INFO_WITH_DEFAULT_VALUE(0, dialect, IS_STRING, 0, "\"libketama\"")
	ZEND_ARG_TYPE_INFO_WITH_DEFAULT_VALUE(0, zones, IS_ARRAY, 0, "[]")
ZEND_END_ARG_INFO()

ZEND_BEGIN_ARG_WITH_RETURN_OBJ_INFO_EX(arginfo_class_Ketama_Ring_fromText, 0, 1, Ketama\\Ring, 0)
	ZEND_ARG_TYPE_INFO(0, text, IS_STRING, 0)
ZEND_END_ARG_INFO()

ZEND_BEGIN_ARG_WITH_RETURN_TYPE_INFO_EX(arginfo_class_Ketama_Ring_lookup, 0, 1, IS_STRING, 0)
	ZEND_ARG_TYPE_INFO(0, key, IS_STRING, 0)
	ZEND_ARG_TYPE_INFO_WITH_DEFAULT_VALUE(0, down, IS_ARRAY, 0, "[]")
ZEND_END_ARG_INFO()

ZEND_BEGIN_ARG_WITH_RETURN_TYPE_INFO_EX(arginfo_class_Ketama_Ring_group, 0, 1, IS_ARRAY, 0)
	ZEND_ARG_TYPE_INFO(0, keys, IS_ARRAY, 0)
	ZEND_ARG_TYPE_INFO_WITH_DEFAULT_VALUE(0, down, IS_ARRAY, 0, "[]")
ZEND_END_ARG_INFO()

ZEND_BEGIN_ARG_WITH_RETURN_TYPE_INFO_EX(arginfo_class_Ketama_Ring_replicas, 0, 2, IS_ARRAY, 0)
	ZEND_ARG_TYPE_INFO(0, key, IS_STRING, 0)
	ZEND_ARG_TYPE_INFO(0, count, IS_LONG, 0)
	ZEND_ARG_TYPE_INFO_WITH_DEFAULT_VALUE(0, down, IS_ARRAY, 0, "[]")
ZEND_END_ARG_INFO()

ZEND_BEGIN_ARG_WITH_RETURN_TYPE_INFO_EX(arginfo_class_Ketama_Ring_servers, 0, 0, IS_ARRAY, 0)
ZEND_END_ARG_INFO()

#define arginfo_class_Ketama_Ring_shares arginfo_class_Ketama_Ring_servers

#define arginfo_class_Ketama_Ring_fingerprint arginfo_ketama_error

#define arginfo_class_Ketama_Ring_warnings arginfo_class_Ketama_Ring_servers


ZEND_FUNCTION(ketama_roll);
ZEND_FUNCTION(ketama_get_server);
ZEND_FUNCTION(ketama_destroy);
ZEND_FUNCTION(ketama_print_continuum);
ZEND_FUNCTION(ketama_error);
ZEND_FUNCTION(Ketama_attach);
ZEND_FUNCTION(Ketama_status);
ZEND_METHOD(Ketama_Ring, __construct);
ZEND_METHOD(Ketama_Ring, fromFile);
ZEND_METHOD(Ketama_Ring, fromArray);
ZEND_METHOD(Ketama_Ring, fromText);
ZEND_METHOD(Ketama_Ring, lookup);
ZEND_METHOD(Ketama_Ring, group);
ZEND_METHOD(Ketama_Ring, replicas);
ZEND_METHOD(Ketama_Ring, servers);
ZEND_METHOD(Ketama_Ring, shares);
ZEND_METHOD(Ketama_Ring, fingerprint);
ZEND_METHOD(Ketama_Ring, warnings);


static const zend_function_entry ext_functions[] = {
	ZEND_FE(ketama_roll, arginfo_ketama_roll)
	ZEND_FE(ketama_get_server, arginfo_ketama_get_server)
	ZEND_FE(ketama_destroy, arginfo_ketama_destroy)
	ZEND_FE(ketama_print_continuum, arginfo_ketama_print_continuum)
	ZEND_FE(ketama_error, arginfo_ketama_error)
	ZEND_NS_FALIAS("Ketama", attach, Ketama_attach, arginfo_Ketama_attach)
	ZEND_NS_FALIAS("Ketama", status, Ketama_status, arginfo_Ketama_status)
	ZEND_FE_END
};


static const zend_function_entry class_Ketama_Exception_methods[] = {
	ZEND_FE_END
};


static const zend_function_entry class_Ketama_Ring_methods[] = {
	ZEND_ME(Ketama_Ring, __construct, arginfo_class_Ketama_Ring___construct, ZEND_ACC_PRIVATE)
	ZEND_ME(Ketama_Ring, fromFile, arginfo_class_Ketama_Ring_fromFile, ZEND_ACC_PUBLIC|ZEND_ACC_STATIC)
	ZEND_ME(Ketama_Ring, fromArray, arginfo_class_Ketama_Ring_fromArray, ZEND_ACC_PUBLIC|ZEND_ACC_STATIC)
	ZEND_ME(Ketama_Ring, fromText, arginfo_class_Ketama_Ring_fromText, ZEND_ACC_PUBLIC|ZEND_ACC_STATIC)
	ZEND_ME(Ketama_Ring, lookup, arginfo_class_Ketama_Ring_lookup, ZEND_ACC_PUBLIC)
	ZEND_ME(Ketama_Ring, group, arginfo_class_Ketama_Ring_group, ZEND_ACC_PUBLIC)
	ZEND_ME(Ketama_Ring, replicas, arginfo_class_Ketama_Ring_replicas, ZEND_ACC_PUBLIC)
	ZEND_ME(Ketama_Ring, servers, arginfo_class_Ketama_Ring_servers, ZEND_ACC_PUBLIC)
	ZEND_ME(Ketama_Ring, shares, arginfo_class_Ketama_Ring_shares, ZEND_ACC_PUBLIC)
	ZEND_ME(Ketama_Ring, fingerprint, arginfo_class_Ketama_Ring_fingerprint, ZEND_ACC_PUBLIC)
	ZEND_ME(Ketama_Ring, warnings, arginfo_class_Ketama_Ring_warnings, ZEND_ACC_PUBLIC)
	ZEND_FE_END
};

static zend_class_entry *register_class_Ketama_Exception(zend_class_entry *class_entry_RuntimeException)
{
	zend_class_entry ce, *class_entry;

	INIT_NS_CLASS_ENTRY(ce, "Ketama", "Exception", class_Ketama_Exception_methods);
	class_entry = zend_register_internal_class_ex(&ce, class_entry_RuntimeException);

	return class_entry;
}

static zend_class_entry *register_class_Ketama_Ring(void)
{
	zend_class_entry ce, *class_entry;

	INIT_NS_CLASS_ENTRY(ce, "Ketama", "Ring", class_Ketama_Ring_methods);
	class_entry = zend_register_internal_class_ex(&ce, NULL);
	class_entry->ce_flags |= ZEND_ACC_FINAL|ZEND_ACC_NO_DYNAMIC_PROPERTIES|ZEND_ACC_NOT_SERIALIZABLE;

	return class_entry;
}
