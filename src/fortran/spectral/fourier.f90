!> The discrete Fourier transform of several complex sequences at once, one in each vector lane:
!>
!>     y(k) = sum over j of x(j) exp(2 pi i j k / n),    n = 4 * 2^a 3^b 5^c.
!>
!> It works in place by decimation in time. The caller stores x(j) at `position(j)`, which spares a
!> pass to reorder the sequence, and finds y in natural order.
!>
!> The butterflies have no brackets round complex terms: gfortran 12 would not vectorise them.
module pyda_fourier
    use pyda_base, only: dp
    use pyda_lanes, only: lanes
    implicit none (type, external)
    private
    public :: fft, fft_length, fill_twiddles, position

    real(dp), parameter :: pi = acos(-1.0_dp)

contains

    !> The smallest multiple of 4, no less than `least`, that `fft` can transform.
    pure integer function fft_length(least) result(n)
        integer, intent(in) :: least

        integer :: rest

        n = (least + 3) / 4 * 4
        do
            rest = n
            do while (mod(rest, next_radix(rest)) == 0)
                rest = rest / next_radix(rest)
            end do
            if (rest == 1) return
            n = n + 4
        end do
    end function fft_length

    !> Where `fft` expects x(j), counted from 0: the digits of j, reversed.
    pure integer function position(n, j)
        integer, intent(in) :: n, j

        integer :: span, radix

        position = 0
        span = 1
        do while (span < n)
            radix = next_radix(n / span)
            position = position + span * mod(j / (n / (span * radix)), radix)
            span = span * radix
        end do
    end function position

    !> The cosines and sines of each pass, in the order of use. The last pair is spare.
    pure subroutine fill_twiddles(n, twiddles)
        integer, intent(in) :: n
        real(dp), intent(out) :: twiddles(2, n)

        real(dp) :: angle
        integer :: span, radix, j, q

        twiddles(:, n) = 0
        span = 1
        do while (span < n)
            radix = next_radix(n / span)
            do j = 0, span - 1
                do q = 1, radix - 1
                    angle = 2 * pi * (j * q) / (span * radix)
                    twiddles(:, span + j * (radix - 1) + q - 1) = [cos(angle), sin(angle)]
                end do
            end do
            span = span * radix
        end do
    end subroutine fill_twiddles

    !> Transform z, whose second index is the real or imaginary part.
    pure subroutine fft(n, twiddles, z)
        integer, intent(in) :: n
        real(dp), intent(in) :: twiddles(2, n)
        real(dp), intent(inout) :: z(lanes, 2, n)

        integer :: span, radix, groups

        span = 4
        groups = n / span
        call first_pass(groups, z)
        do while (groups > 1)
            radix = next_radix(groups)
            groups = groups / radix
            select case (radix)
            case (2)
                call join_2(span, groups, twiddles(:, span:), z)
            case (3)
                call join_3(span, groups, twiddles(:, span:), z)
            case (4)
                call join_4(span, groups, twiddles(:, span:), z)
            case default
                call join_5(span, groups, twiddles(:, span:), z)
            end select
            span = span * radix
        end do
    end subroutine fft

    !> How many of the remaining `groups` the next pass joins into one.
    pure integer function next_radix(groups) result(radix)
        integer, intent(in) :: groups

        if (mod(groups, 4) == 0) then
            radix = 4
        else if (mod(groups, 2) == 0) then
            radix = 2
        else if (mod(groups, 3) == 0) then
            radix = 3
        else
            radix = 5
        end if
    end function next_radix

    !> Transforms of length 4, which need no twiddles.
    pure subroutine first_pass(groups, z)
        integer, intent(in) :: groups
        real(dp), intent(inout) :: z(lanes, 2, 4, groups)

        complex(dp) :: a, b, c, d, even, odd
        integer :: g, l

        do g = 1, groups
            !$omp simd
            do l = 1, lanes
                a = cmplx(z(l, 1, 1, g), z(l, 2, 1, g), dp)
                b = cmplx(z(l, 1, 2, g), z(l, 2, 2, g), dp)
                c = cmplx(z(l, 1, 3, g), z(l, 2, 3, g), dp)
                d = cmplx(z(l, 1, 4, g), z(l, 2, 4, g), dp)
                even = a + c
                odd = b + d
                call split(even + odd, z(l, 1, 1, g), z(l, 2, 1, g))
                call split(a - c + times_i(b - d), z(l, 1, 2, g), z(l, 2, 2, g))
                call split(even - odd, z(l, 1, 3, g), z(l, 2, 3, g))
                call split(a - c - times_i(b - d), z(l, 1, 4, g), z(l, 2, 4, g))
            end do
        end do
    end subroutine first_pass

    !> Join pairs of transforms of length `span`. The three routines below join 3, 4 and 5.
    pure subroutine join_2(span, groups, w, z)
        integer, intent(in) :: span, groups
        real(dp), intent(in) :: w(2, 2:2, span)
        real(dp), intent(inout) :: z(lanes, 2, span, 2, groups)

        complex(dp) :: a, b
        integer :: g, j, l

        do g = 1, groups
            do j = 1, span
                !$omp simd
                do l = 1, lanes
                    a = cmplx(z(l, 1, j, 1, g), z(l, 2, j, 1, g), dp)
                    b = cmplx(z(l, 1, j, 2, g), z(l, 2, j, 2, g), dp) * twiddle(w(:, 2, j))
                    call split(a + b, z(l, 1, j, 1, g), z(l, 2, j, 1, g))
                    call split(a - b, z(l, 1, j, 2, g), z(l, 2, j, 2, g))
                end do
            end do
        end do
    end subroutine join_2

    pure subroutine join_3(span, groups, w, z)
        integer, intent(in) :: span, groups
        real(dp), intent(in) :: w(2, 2:3, span)
        real(dp), intent(inout) :: z(lanes, 2, span, 3, groups)

        real(dp), parameter :: sine = sin(2 * pi / 3)
        complex(dp) :: a, b, c, even, odd
        integer :: g, j, l

        do g = 1, groups
            do j = 1, span
                !$omp simd
                do l = 1, lanes
                    a = cmplx(z(l, 1, j, 1, g), z(l, 2, j, 1, g), dp)
                    b = cmplx(z(l, 1, j, 2, g), z(l, 2, j, 2, g), dp) * twiddle(w(:, 2, j))
                    c = cmplx(z(l, 1, j, 3, g), z(l, 2, j, 3, g), dp) * twiddle(w(:, 3, j))
                    even = a - times(0.5_dp, b + c)
                    odd = times_i(times(sine, b - c))
                    call split(a + b + c, z(l, 1, j, 1, g), z(l, 2, j, 1, g))
                    call split(even + odd, z(l, 1, j, 2, g), z(l, 2, j, 2, g))
                    call split(even - odd, z(l, 1, j, 3, g), z(l, 2, j, 3, g))
                end do
            end do
        end do
    end subroutine join_3

    pure subroutine join_4(span, groups, w, z)
        integer, intent(in) :: span, groups
        real(dp), intent(in) :: w(2, 2:4, span)
        real(dp), intent(inout) :: z(lanes, 2, span, 4, groups)

        complex(dp) :: a, b, c, d, even, odd
        integer :: g, j, l

        do g = 1, groups
            do j = 1, span
                !$omp simd
                do l = 1, lanes
                    a = cmplx(z(l, 1, j, 1, g), z(l, 2, j, 1, g), dp)
                    b = cmplx(z(l, 1, j, 2, g), z(l, 2, j, 2, g), dp) * twiddle(w(:, 2, j))
                    c = cmplx(z(l, 1, j, 3, g), z(l, 2, j, 3, g), dp) * twiddle(w(:, 3, j))
                    d = cmplx(z(l, 1, j, 4, g), z(l, 2, j, 4, g), dp) * twiddle(w(:, 4, j))
                    even = a + c
                    odd = b + d
                    call split(even + odd, z(l, 1, j, 1, g), z(l, 2, j, 1, g))
                    call split(a - c + times_i(b - d), z(l, 1, j, 2, g), z(l, 2, j, 2, g))
                    call split(even - odd, z(l, 1, j, 3, g), z(l, 2, j, 3, g))
                    call split(a - c - times_i(b - d), z(l, 1, j, 4, g), z(l, 2, j, 4, g))
                end do
            end do
        end do
    end subroutine join_4

    pure subroutine join_5(span, groups, w, z)
        integer, intent(in) :: span, groups
        real(dp), intent(in) :: w(2, 2:5, span)
        real(dp), intent(inout) :: z(lanes, 2, span, 5, groups)

        real(dp), parameter :: cosine(2) = cos([2, 4] * pi / 5), sine(2) = sin([2, 4] * pi / 5)
        complex(dp) :: a, b, c, d, e, outer, inner, even_1, even_2, odd_1, odd_2
        integer :: g, j, l

        do g = 1, groups
            do j = 1, span
                !$omp simd
                do l = 1, lanes
                    a = cmplx(z(l, 1, j, 1, g), z(l, 2, j, 1, g), dp)
                    b = cmplx(z(l, 1, j, 2, g), z(l, 2, j, 2, g), dp) * twiddle(w(:, 2, j))
                    c = cmplx(z(l, 1, j, 3, g), z(l, 2, j, 3, g), dp) * twiddle(w(:, 3, j))
                    d = cmplx(z(l, 1, j, 4, g), z(l, 2, j, 4, g), dp) * twiddle(w(:, 4, j))
                    e = cmplx(z(l, 1, j, 5, g), z(l, 2, j, 5, g), dp) * twiddle(w(:, 5, j))
                    outer = b + e
                    inner = c + d
                    even_1 = a + times(cosine(1), outer) + times(cosine(2), inner)
                    even_2 = a + times(cosine(2), outer) + times(cosine(1), inner)
                    odd_1 = times_i(times(sine(1), b - e) + times(sine(2), c - d))
                    odd_2 = times_i(times(sine(2), b - e) - times(sine(1), c - d))
                    call split(a + outer + inner, z(l, 1, j, 1, g), z(l, 2, j, 1, g))
                    call split(even_1 + odd_1, z(l, 1, j, 2, g), z(l, 2, j, 2, g))
                    call split(even_2 + odd_2, z(l, 1, j, 3, g), z(l, 2, j, 3, g))
                    call split(even_2 - odd_2, z(l, 1, j, 4, g), z(l, 2, j, 4, g))
                    call split(even_1 - odd_1, z(l, 1, j, 5, g), z(l, 2, j, 5, g))
                end do
            end do
        end do
    end subroutine join_5

    pure complex(dp) function twiddle(parts)
        real(dp), intent(in) :: parts(2)

        twiddle = cmplx(parts(1), parts(2), dp)
    end function twiddle

    !> factor * z. The operator would promote the factor to complex, and double the work.
    pure complex(dp) function times(factor, z)
        real(dp), value :: factor
        complex(dp), value :: z

        times = cmplx(factor * z%re, factor * z%im, dp)
    end function times

    pure complex(dp) function times_i(z)
        complex(dp), value :: z

        times_i = cmplx(-z%im, z%re, dp)
    end function times_i

    pure subroutine split(z, re, im)
        complex(dp), value :: z
        real(dp), intent(out) :: re, im

        re = z%re
        im = z%im
    end subroutine split

end module pyda_fourier
