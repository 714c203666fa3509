// The Hadamard transform of windows of a line, each held in cache.
//
// With samples, the windows make up one long transform: row j of it is the sum over windows w of
// row (j mod window) of w's transform, negated where w and (j / window) share an odd number of bits.

template <int H>
struct Partner {
    static constexpr int at(int i) { return i ^ H; }
};

// The stages within one vector.
template <class T, int H = 1>
INLINE Vec<T> lane_stages(Vec<T> v) {
    if constexpr (H == LANES<T>) return v;
    else {
        const Vec<T> sign = (iota<Bits<T>>() & H) != 0 ? Vec<T>{} - 1 : Vec<T>{} + 1;
        return lane_stages<T, 2 * H>(v * sign + shuffle<T, Partner<H>>(v, v));
    }
}

// The stages between R vectors.
template <int R, int H = 1, class V>
INLINE void register_stages(V* v) {
    if constexpr (H < R) {
        UNROLL for (int i = 0; i < R; i++) {
            if (i & H) continue;
            const V a = v[i], b = v[i + H];
            v[i] = a + b, v[i + H] = a - b;
        }
        register_stages<R, 2 * H>(v);
    }
}

template <int R, class T>
void radix_pass(T* data, i64 step) {
    for (i64 i = 0; i < step; i += LANES<T>) {
        Vec<T> v[R];
        UNROLL for (int r = 0; r < R; r++) v[r] = load(data + i + r * step);
        register_stages<R>(v);
        UNROLL for (int r = 0; r < R; r++) store(data + i + r * step, v[r]);
    }
}

// The stages from distance `done` up to `size` elements, depth first so that most run in the nearest
// cache. leaf(offset) prepares `done` elements just before their first use.
template <class T, class Leaf>
void stages(T* data, i64 offset, i64 size, i64 done, const Leaf& leaf) {
    if (size == done) return leaf(offset);
    // Radix 8 at most: more streams a power of two apart would share one set of an 8-way cache.
    const int left = __builtin_ctzll(size / done), radix = left % 3 ? (left % 3 == 1 && left < 4 ? 2 : 4) : 8;
    const i64 step = size / radix;
    for (int r = 0; r < radix; r++) step == done ? leaf(offset + r * step) : stages(data, offset + r * step, step, done, leaf);
    if (radix == 8) radix_pass<8>(data + offset, step);
    else if (radix == 4) radix_pass<4>(data + offset, step);
    else radix_pass<2>(data + offset, step);
}

constexpr int LEAF_VECTORS = VECTOR_BYTES == 64 ? 16 : 8;  // half of the registers

template <class T>
struct Window {
    static constexpr i64 LEAF = LEAF_VECTORS * LANES<T>;
    const Hadamard& c;
    const i64 line, width;  // tile[i * width + r] belongs to line `line` + r
    T* const tile;
    u32* const buffer;
    const u32* signs = nullptr;
    i64 base = 0, low = 0, high = 0;  // the window's first column, and the part that the tensor covers

    void move_to(const Hash& hash, i64 window) {
        base = window * c.window;
        low = std::max<i64>(c.start - base, 0), high = std::min(c.start + c.wide().length - base, c.window);
        if (c.source.purpose) signs = hash.words(0, base / 32, ceil_div(c.window, 32), buffer);
    }

    u32 sign_bits(i64 i) const { return signs[i / 32] >> (base + i) % 32; }

    void apply(T scale, bool with_signs) {
        const i64 n = c.window, w = width;
        T* const data = tile;
        if (w == 1)
            for (i64 i = 0; i < n; i += LANES<T>) store(data + i, flip<T>(load(data + i) * scale, with_signs ? sign_bits(i) : 0));
        else
            for (i64 i = 0; i < n; i++) {
                const T factor = with_signs && sign_bits(i) & 1 ? -scale : scale;
                for (i64 r = 0; r < w; r += LANES<T>) store(data + i * w + r, load(data + i * w + r) * factor);
            }
    }

    // Transforms one line from `from` into the tile. The first pass also converts, signs and scales.
    template <class S>
    void transform_line(const S* from, bool with_signs) {
        const T scale = c.scale;
        T* const to = tile;
        const u32* const bits = signs;
        stages(to, 0, c.window, LEAF, [=](i64 at) {
            Vec<T> v[LEAF_VECTORS];
            UNROLL for (int r = 0; r < LEAF_VECTORS; r++) {
                const i64 i = r * LANES<T>;
                prefetch(from + at + i, 4096);
                v[r] = load(from + at + i) * scale;
                if (with_signs) v[r] = flip<T>(v[r], bits[(at + i) / 32] >> (LEAF % 32 ? at + i : i) % 32);
                v[r] = lane_stages<T>(v[r]);
            }
            register_stages<LEAF_VECTORS>(v);
            UNROLL for (int r = 0; r < LEAF_VECTORS; r++) store(to + at + r * LANES<T>, v[r]);
        });
    }

    void transform_tile(bool with_signs) {
        if (width == 1) return transform_line(tile, with_signs);
        if (with_signs || c.scale != 1) apply(c.scale, with_signs);
        stages(tile, 0, c.window * width, width, [](i64) {});
    }

    // Reads the window from x, and transforms it.
    void transform_input() {
        const bool whole = high - low == c.window, with_signs = signs && !c.adjoint;
        if (width == 1 && whole && c.x.stride == 1)
            return with_elements<T>(c.x, [&](auto* data) { transform_line(data + c.x.offset(line) + base - c.start, with_signs); });
        if (!whole) std::fill_n(tile, c.window * width, T(0));
        move_panel<LOAD>(c.x, line, width, base + low - c.start, high - low, tile + low * width);
        transform_tile(with_signs);
    }

    void store_output() {
        if (signs && c.adjoint) apply(1, true);
        move_panel<STORE>(c.out, line, width, base + low - c.start, high - low, tile + low * width);
    }

    // Adds the sampled rows of the tile to `sums`, or the other way round.
    template <bool TO_TILE>
    void exchange(T* __restrict sums) {
        const i64 mask = c.window - 1, n = c.samples, w = width, first = base;
        const i64* rows = c.rows;
        T* __restrict data = tile;
        auto sign = [&](i64 j) {
            u32 shared = rows[j] & first;  // folded by hand, because a parity instruction would not vectorise
            for (int shift = 16; shift; shift /= 2) shared ^= shared >> shift;
            return shared & 1 ? T(-1) : T(1);
        };
        if (w == 1) {
            constexpr i64 RUN = 256;
            for (i64 j0 = 0; j0 < n; j0 += RUN) {
                T factor[RUN];
                const i64 count = std::min(RUN, n - j0);
                if (first) for (i64 j = 0; j < count; j++) factor[j] = sign(j0 + j);
                else std::fill_n(factor, count, T(1));
                for (i64 j = 0; j < count; j++) {
                    T& element = data[rows[j0 + j] & mask];
                    TO_TILE ? element += factor[j] * sums[j0 + j] : sums[j0 + j] += factor[j] * element;
                }
            }
            return;
        }
        for (i64 j = 0; j < n; j++) {
            T *to = data + (rows[j] & mask) * w, *from = sums + j * w;
            if (!TO_TILE) std::swap(to, from);
            const T factor = sign(j);
            for (i64 r = 0; r < w; r += LANES<T>) store(to + r, load(to + r) + factor * load(from + r));
        }
    }
};

// How many lines to transform together: one along its length, or several across vector lanes.
template <class T>
i64 panel_width(const Hadamard& c) {
    constexpr i64 CACHE_LINE = 64 / sizeof(T), TILE_BYTES = 256 << 10, LARGEST_BYTES = 16 << 20;
    if (c.window < Window<T>::LEAF) return CACHE_LINE;
    if (c.wide().stride == 1 || c.x.count() < 4 || c.window * 64 > LARGEST_BYTES) return 1;
    i64 width = CACHE_LINE;
    while (2 * width <= c.x.count() / 8 && 2 * width * c.window * i64(sizeof(T)) <= TILE_BYTES) width *= 2;
    return width;
}

template <class T>
void hadamard(const Hadamard& c) {
    const Hash hash(c.source, 1);
    const i64 width = panel_width<T>(c), panels = ceil_div(c.x.count(), width);
    const i64 first = c.start / c.window, windows = ceil_div(c.start + c.wide().length, c.window) - first;
    const i64 tile_size = c.window * width + LANES<T>, size = round_up(c.samples * width, 64);
    const i64 scratch_size = tile_size + c.window / 32 + 1 + SPARE_WORDS;
    auto window_in = [&](i64 panel, T* scratch) {
        return Window<T>{c, panel * width, width, scratch, reinterpret_cast<u32*>(scratch + tile_size)};
    };

    if (!c.samples)
        return run_tasks<T>(panels * windows, c.threads, scratch_size, [&](i64 task, T* scratch) {
            auto w = window_in(task / windows, scratch);
            w.move_to(hash, first + task % windows);
            w.transform_input();
            w.store_output();
        });

    const i64 parts = column_parts(panels, windows, 4, size * sizeof(T));
    auto each_window = [&](i64 panel, i64 part, T* scratch, auto body) {
        auto w = window_in(panel, scratch);
        for (i64 i = windows * part / parts; i < windows * (part + 1) / parts; i++) w.move_to(hash, first + i), body(w);
    };
    if (c.adjoint)
        return run_tasks<T>(panels * parts, c.threads, size + scratch_size, [&](i64 task, T* sums) {
            move_panel<LOAD>(c.x, task / parts * width, width, 0, c.samples, sums);
            each_window(task / parts, task % parts, sums + size, [&](Window<T>& w) {
                std::fill_n(w.tile, c.window * width, T(0));
                w.template exchange<true>(sums);
                w.transform_tile(false);
                w.store_output();
            });
        });

    auto add = [&](i64 panel, i64 part, T* sums, T* scratch) {
        each_window(panel, part, scratch, [&](Window<T>& w) { w.transform_input(), w.template exchange<false>(sums); });
    };
    sum_parts<T>(panels, parts, size, c.threads, scratch_size, add,
                 [&](i64 panel, T* sums) { move_panel<STORE>(c.out, panel * width, width, 0, c.samples, sums); });
}
