package ketama;

import java.lang.ref.Cleaner;
import java.util.concurrent.atomic.AtomicInteger;
import java.util.function.LongConsumer;
import java.util.function.LongFunction;

/** A pointer that is freed once its owner is closed or forgotten, and the calls in progress have ended. */
final class Handle {
    private static final Cleaner CLEANER = Cleaner.create();
    private static final int CLOSED = Integer.MIN_VALUE;

    private final long pointer;
    private final LongConsumer free;
    /** The number of calls in progress, and the bit CLOSED. */
    private final AtomicInteger state = new AtomicInteger();
    private final Cleaner.Cleanable cleanable;

    Handle(Object owner, long pointer, LongConsumer free) {
        this.pointer = pointer;
        this.free = free;
        cleanable = CLEANER.register(owner, () -> change(CLOSED));
    }

    /** The caller must keep the owner reachable until this has returned. */
    <T> T use(LongFunction<T> call) {
        if (state.getAndUpdate(calls -> calls < 0 ? calls : calls + 1) < 0) {
            throw new IllegalStateException("it has been closed");
        }
        try {
            return call.apply(pointer);
        } finally {
            change(-1);
        }
    }

    private void change(int by) {
        if (state.addAndGet(by) == CLOSED) {
            free.accept(pointer);
        }
    }

    void close() {
        cleanable.clean();
    }
}
