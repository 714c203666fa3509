// The weights of MaxStable: an exponential to a power.

// Within each four lanes, takes RUN from one vector and RUN from the other in turn, from lane FIRST on.
template <int RUN, int FIRST>
struct Zip {
    static constexpr int at(int i) {
        return i / 4 * 4 + FIRST + (RUN == 1 ? i % 4 / 2 : i % 2) + i / RUN % 2 * LANES<float>;
    }
};

// Two logarithms and an exponential for each entry take longer than all else in a long scatter. As a function of
// its word the weight is smooth, so in float32 it is read from cubic pieces, which are good to the last digit or so.
class WeightTable {
    static constexpr int BITS = 11, PIECES = 1 << BITS;
    static constexpr int STEEP = 8;  // pieces at each end, where no cubic follows it. They hold NaN
    using Piece = VectorOf<float, 4>::type;
    Buffer<Piece> pieces{PIECES};

    // The pieces of lanes r, r + 4 and so on, side by side.
    INLINE Vec<float> pieces_at(const u32* word, int r) const {
        auto piece = [&](int lane) { return pieces.data[scalar(word[lane]) >> (32 - BITS)]; };
#if VECTOR_BYTES == 64
        auto pair = [&](int lane) { return _mm256_set_m128(piece(lane + 4), piece(lane)); };
        return _mm512_maskz_insertf32x8(0xFFFF, _mm512_castps256_ps512(pair(r)), pair(r + 8), 1);
#elif VECTOR_BYTES == 32
        return _mm256_set_m128(piece(r + 4), piece(r));
#else
        return piece(r);
#endif
    }

    INLINE Vec<float> weights(const u32* word) const {
        const Vec<float> a = pieces_at(word, 0), b = pieces_at(word, 1), c = pieces_at(word, 2), d = pieces_at(word, 3);
        const Vec<float> ab01 = shuffle<float, Zip<1, 0>>(a, b), ab23 = shuffle<float, Zip<1, 2>>(a, b);
        const Vec<float> cd01 = shuffle<float, Zip<1, 0>>(c, d), cd23 = shuffle<float, Zip<1, 2>>(c, d);
        const Words place = (read<Words>(word) << BITS ^ 0x80000000) | 1 << BITS;
        const Vec<float> t = __builtin_convertvector(Vec<int32_t>(place), Vec<float>) * 0x1p-31f;
        const Vec<float> high = shuffle<float, Zip<2, 0>>(ab23, cd23) + t * shuffle<float, Zip<2, 2>>(ab23, cd23);
        return shuffle<float, Zip<2, 0>>(ab01, cd01) + t * (shuffle<float, Zip<2, 2>>(ab01, cd01) + t * high);
    }

   public:
    static constexpr i64 WORTH_BUILDING = 1 << 18;  // entries

    // Each cubic goes through the four Chebyshev points of its piece, which is mapped to (-1, 1).
    explicit WeightTable(double power) {
        constexpr double A = 0.9238795325112867, B = 0.3826834323650898, GAP = A * A - B * B;
        for (int piece = 0; piece < PIECES; piece++) {
            auto at = [&](double t) { return std::pow(-std::log1p(-(piece + (1 + t) / 2) / PIECES), power); };
            const double a = at(A), minus_a = at(-A), b = at(B), minus_b = at(-B);
            const double even_a = (a + minus_a) / 2, odd_a = (a - minus_a) / 2 / A;
            const double square = (even_a - (b + minus_b) / 2) / GAP, cube = (odd_a - (b - minus_b) / 2 / B) / GAP;
            const bool steep = piece < STEEP || piece >= PIECES - STEEP;
            pieces.data[piece] = Piece{steep ? NAN : float(even_a - square * A * A), float(odd_a - cube * A * A),
                                       float(square), float(cube)};
        }
    }

    // Writes the weights of up to 64 vectors of words. The result has a bit for each vector that holds a NaN.
    u64 fill(const u32* word, i64 count, float* to) const {
        u64 steep = 0;
        for (i64 i = 0; i < count; i += LANES<float>) {
            const Vec<float> found = weights(word + i);
            store(to + i, found);
            steep |= u64(any(found != found)) << i / LANES<float>;
        }
        return steep;
    }
};
