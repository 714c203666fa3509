// The hashed scatter. A panel of lines is transposed, so that each bucket update is a vector add.

constexpr i64 CHUNK = 256;  // columns hashed at a time

// One block's non-zeros in a chunk of columns.
template <class T>
struct Entries {
    alignas(64) u32 row[CHUNK];
    alignas(64) T value[CHUNK];
    alignas(64) u32 buffers[2][CHUNK + SPARE_WORDS] = {};

    static i64 column(i64 first, i64 i) { return first + i; }
    static i64 column(const i64* columns, i64 i) { return columns[i]; }

    // `columns` is the first of a run, or a list.
    template <class Columns>
    void fill(const Scatter& c, const Hash& hash, i64 block, Columns columns, i64 count) {
        const u32 first_row = block_start(c, block), size = block_start(c, block + 1) - first_row;
        const u32* word = hash.words(block, columns, count, buffers[0]);
        const T scale = c.scale;
        for (i64 i = 0; i < round_up(count, LANES<u32>); i++) {
            row[i] = first_row + u32(u64(word[i]) * size >> 32);
            value[i] = word[i] & 1 ? -scale : scale;
        }
        for (i64 i = 0; c.prime && i < count; i++) {
            u64 rest = column(columns, i), bucket = 0;
            for (i64 digit = 0; digit < c.digits; digit++, rest /= c.prime)
                bucket = (bucket * block + rest % c.prime) % c.prime;
            row[i] = first_row + bucket;
        }
        if (c.power == 0) return;
        const u32* coarse = hash.words(block + c.blocks, columns, count, buffers[0]);
        const u32* fine = hash.words(block + 2 * c.blocks, columns, count, buffers[1]);
        alignas(64) T u[CHUNK];  // three short loops overlap their long dependency chains better than one
        for (i64 i = 0; i < count; i += LANES<T>) {
            auto low = read<Like<u32, T>>(fine + i);
            store(u + i, exponential<T>(read<Like<u32, T>>(coarse + i), (to_float<T>(low >> 1) + T(0.5)) * T(0x1p-31),
                                        (to_float<T>(~low >> 1) + T(0.5)) * T(0x1p-31)));
        }
        for (i64 i = 0; i < count; i += LANES<T>) store(u + i, log<T>(load(u + i)) * T(c.power));
        for (i64 i = 0; i < count; i += LANES<T>) store(value + i, load(value + i) * exp<T>(load(u + i)));
    }

    static i64 block_start(const Scatter& c, i64 block) {
        return block * (u32(c.rows) / u32(c.blocks)) + std::min<i64>(block, u32(c.rows) % u32(c.blocks));
    }
};

// to += value * from, for W lines.
template <int W, class T>
INLINE void add_scaled(T* to, T value, const T* from) {
    if constexpr (W == 1) *to += value * *from;
    else UNROLL for (int r = 0; r < W; r += LANES<T>) store(to + r, load(to + r) + value * load(from + r));
}

// Writes each block's sum of largest magnitude, or its NaN, and that sum's row.
template <int W, class T>
void store_peaks(const Scatter& c, i64 line, const T* sums) {
    for (i64 block = 0; block < c.blocks; block++) {
        const i64 first = Entries<T>::block_start(c, block), last = Entries<T>::block_start(c, block + 1);
        Bits<T> largest[W] = {}, where[W] = {};
        for (i64 row = first; row < last; row++)
            for (int r = 0; r < W; r++) {
                // As integers, magnitudes keep their order and NaN is above them all.
                const Bits<T> magnitude = read<Bits<T>>(sums + row * W + r) & std::numeric_limits<Bits<T>>::max();
                where[r] = magnitude > largest[r] ? Bits<T>(row - first) : where[r];
                largest[r] = std::max(magnitude, largest[r]);
            }
        for (i64 r = 0; r < std::min<i64>(W, c.x.count() - line); r++) {
            const i64 at = c.out.offset(line + r) + block * c.out.stride;
            c.indices[at] = first + where[r];
            reinterpret_cast<T*>(c.out.data)[at] = sums[(first + where[r]) * W + r];
        }
    }
}

template <int W, class T>
void scatter_panels(const Scatter& c) {
    const Hash hash(c.source, c.blocks);
    const i64 length = c.wide().length, panels = ceil_div(c.x.count(), W), size = round_up(c.rows * W, 64);
    const i64 parts = column_parts(panels, length, std::max<i64>(16 * c.rows / c.blocks, 1 << 14), size * sizeof(T));
    const i64 part_length = round_up(ceil_div(length, parts), CHUNK);
    auto each_chunk = [&](i64 part, auto body) {
        for (i64 first = part * part_length; first < std::min(length, (part + 1) * part_length); first += CHUNK)
            body(first, std::min(CHUNK, length - first));
    };

    auto gather = [&](i64 task, T* sums) {
        const i64 line = task / parts * W;
        T* tile = sums + size;
        Entries<T> e;
        move_panel<LOAD>(c.x, line, W, 0, c.rows, sums);
        each_chunk(task % parts, [&](i64 first, i64 count) {
            std::fill_n(tile, round_up(count * W, LANES<T>), T(0));
            for (i64 block = 0; block < c.blocks; block++) {
                e.fill(c, hash, block, c.start + first, count);
                _Pragma("GCC unroll 4") for (i64 i = 0; i < count; i++)
                    add_scaled<W>(tile + i * W, e.value[i], sums + i64(e.row[i]) * W);
            }
            move_panel<STORE>(c.out, line, W, first, count, tile);
        });
    };
    if (c.adjoint) return run_tasks<T>(panels * parts, c.threads, size + CHUNK * W, gather);

    auto add = [&](i64 panel, i64 part, T* sums, T* tile) {
        Entries<T> e;
        each_chunk(part, [&](i64 first, i64 count) {
            move_panel<LOAD>(c.x, panel * W, W, first, count, tile);
            for (i64 block = 0; block < c.blocks; block++) {
                e.fill(c, hash, block, c.start + first, count);
                _Pragma("GCC unroll 4") for (i64 i = 0; i < count; i++)
                    add_scaled<W>(sums + i64(e.row[i]) * W, e.value[i], tile + i * W);
            }
        });
    };
    sum_parts<T>(panels, parts, size, c.threads, CHUNK * W, add, [&](i64 panel, T* sums) {
        if (c.indices) store_peaks<W>(c, panel * W, sums);
        else move_panel<STORE>(c.out, panel * W, W, 0, c.rows, sums);
    });
}

template <class T>
void scatter(const Scatter& c) {
    constexpr int L = LANES<T>, LINE = 64 / sizeof(T);
    const i64 lines = c.x.count();
    if (getenv("W")) { int w = atoi(getenv("W")); if (w==1) return scatter_panels<LINE, T>(c); if (w==2) return scatter_panels<2*LINE, T>(c); if (w==4) return scatter_panels<4*LINE, T>(c); if (w==16) return scatter_panels<16*LINE, T>(c);}
    if (lines < 3 || c.rows > 1 << 18) return scatter_panels<1, T>(c);
    scatter_panels<LINE, T>(c);
}

// The non-zeros of listed columns: `out` and `indices` are (blocks, columns) and contiguous.
template <class T>
void entries(const Scatter& c, const i64* columns) {
    const Hash hash(c.source, c.blocks);
    const i64 length = c.out.length;
    run_tasks<T>(ceil_div(length, CHUNK), c.threads, 0, [&](i64 task, T*) {
        const i64 first = task * CHUNK, count = std::min(CHUNK, length - first);
        Entries<T> e;
        for (i64 block = 0; block < c.blocks; block++) {
            e.fill(c, hash, block, columns + first, count);
            std::copy_n(e.row, count, c.indices + block * length + first);
            std::copy_n(e.value, count, reinterpret_cast<T*>(c.out.data) + block * length + first);
        }
    });
}
