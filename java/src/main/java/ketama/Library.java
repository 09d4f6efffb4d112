package ketama;

import com.sun.jna.Native;
import com.sun.jna.NativeLibrary;
import com.sun.jna.Pointer;
import java.nio.charset.Charset;
import java.nio.file.Path;

/** The functions of ketama_ring.h. Pointers and sizes pass as longs, which JNA converts fastest. */
final class Library {
    static final int NO_SERVER = -1;
    private static boolean isLoaded;

    private Library() {}

    /** Not a static initialiser, whose failure would show its reason only once. */
    static synchronized void load() {
        try {
            if (!isLoaded && Native.POINTER_SIZE != Long.BYTES) {
                throw new KetamaException("the ketama binding needs a 64-bit JVM");
            } else if (!isLoaded) {
                Native.register(Library.class, NativeLibrary.getInstance("ketama"));
                isLoaded = true;
            }
        } catch (UnsatisfiedLinkError | NoClassDefFoundError error) {
            throw new KetamaException("install JNA (libjna-java) and libketama 2.2 or later (libketama1), or set "
                    + "jna.library.path to the directory of libketama.so.1: " + error.getMessage(), error);
        }
    }

    /** As the JVM's own file functions would encode it. */
    static byte[] terminated(Path path) {
        return (path.toFile() + "\0").getBytes(Charset.forName(System.getProperty("sun.jnu.encoding", "UTF-8")));
    }

    static String text(long pointer) {
        return pointer == 0 ? null : new Pointer(pointer).getString(0, "UTF-8");
    }

    /** Throws the library's reason if a function that makes something returned NULL. */
    static long made(long pointer) {
        if (pointer == 0) {
            throw new KetamaException(text(ketama_error()));
        }
        return pointer;
    }

    static native long ketama_error();
    static native long ketama_ring_open(byte[] path);
    static native void ketama_ring_free(long ring);
    static native int ketama_ring_count(long ring);
    static native long ketama_ring_address(long ring, int server);
    static native long ketama_ring_weight(long ring, int server);
    static native long ketama_ring_zone(long ring, int server);
    static native int ketama_ring_endpoint(long ring, int server, byte[] endpoint);
    static native long ketama_ring_fingerprint(long ring);
    static native long ketama_ring_warning(long ring, long index);
    static native long ketama_ring_mark_down(long ring, byte[] name, long length, byte[] down);
    static native int ketama_ring_lookup(long ring, byte[] key, long length);
    static native int ketama_ring_lookup_skipping(long ring, byte[] key, long length, byte[] down);
    static native long ketama_ring_replicas_skipping(
            long ring, byte[] key, long length, byte[] down, int[] servers, long wanted);
    static native long ketama_watch_open(byte[] path, int intervalMillis);
    static native long ketama_watch_ring(long watch);
    static native long ketama_watch_changes(long watch);
    static native long ketama_watch_error(long watch);
    static native void ketama_watch_free(long watch);
}
