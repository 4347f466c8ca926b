!> One small least-squares problem, min |y - X b|, solved for every prefix of X's columns at once.
!>
!> X holds the columns `entries`, counted from 0, of `x`, which is padded as in `pyda_tiles`. With
!> X^T X = L L^T, the factor that is kept is W = L^-1. Its leading k rows are the factor of the
!> first k entries, so with z = W X^T y their solution is W(:k, :k)^T z(:k), and entry k lowers the
!> squared residual by z(k)^2. White noise is well conditioned, which makes it safe to do without Q.
!>
!> The rows of W lie end to end, each padded with zeros to whole chunks, as is b. The loops over
!> chunks are too short to gain from unrolling.
module pyda_prefix_fit
    use pyda_base, only: dp
    use pyda_tiles, only: dot, padded
    implicit none (type, external)
    private
    public :: factorise_stencil, packed, regress, squared_residual, times_transpose

    integer, parameter :: chunk = 4

    ! A bound on the trace of the inverse of a stencil's correlation matrix. Rounding errors grow
    ! in proportion, so this keeps them to about 1e-8.
    real(dp), parameter :: worst_conditioning = 1.0e8_dp

contains

    !> How many numbers the first k rows of W take.
    pure integer function packed(k)
        integer, intent(in) :: k

        packed = chunk * (k / chunk + 1) * (k + mod(k, chunk)) / 2
    end function packed

    !> Find W, and cut `length` before the first entry that would make X nearly singular.
    pure subroutine factorise_stencil(members, x, length, entries, factor, work)
        integer, intent(in) :: members
        real(dp), contiguous, intent(in) :: x(:, 0:)
        integer, intent(inout) :: length
        integer, intent(in) :: entries(length)
        real(dp), intent(out) :: factor(packed(length)), work(padded(length), 3)

        real(dp) :: pivot, conditioning
        integer :: k

        factor = 0
        conditioning = 0
        associate (z => work(:, 1), b => work(:, 2), squares => work(:, 3))
            ! Row k of W is the regression of entry k on those before it, scaled by its misfit.
            do k = 1, length
                call regress(members, x, k - 1, entries, factor, x(:, entries(k)), z, b)
                squares(k) = dot(members, x(:, entries(k)), x(:, entries(k)))
                pivot = squares(k) - sum(z(:k - 1)**2)
                if (.not. pivot > tiny(pivot)) exit
                b(k) = -1
                conditioning = conditioning + sum(squares(:k) * b(:k)**2) / pivot
                if (.not. conditioning <= worst_conditioning) exit
                factor(packed(k - 1) + 1:packed(k - 1) + k) = b(:k) * (-1 / sqrt(pivot))
            end do
        end associate
        length = k - 1
    end subroutine factorise_stencil

    !> z = W X^T y and b = W^T z.
    pure subroutine regress(members, x, length, entries, factor, y, z, b)
        integer, intent(in) :: members, length, entries(length)
        real(dp), contiguous, intent(in) :: x(:, 0:)
        real(dp), intent(in) :: factor(packed(length)), y(members)
        real(dp), intent(out) :: z(length), b(whole_chunks(length))

        real(dp) :: sums(chunk)
        integer :: skip, j, k, lane

        if (length == 0) return
        b(size(b) - chunk + 1:) = 0
        do k = 1, length
            sums = 0
            !GCC$ unroll 1
            do j = 0, members - 1, 2 * chunk
                !$omp simd
                do lane = 1, chunk
                    sums(lane) = sums(lane) + (x(j + lane, entries(k)) * y(j + lane) &
                                 + x(j + chunk + lane, entries(k)) * y(j + chunk + lane))
                end do
            end do
            b(k) = (sums(1) + sums(3)) + (sums(2) + sums(4))
        end do
        skip = 0
        do k = 1, length
            sums = 0
            !GCC$ unroll 1
            do j = 0, k - 1, chunk
                !$omp simd
                do lane = 1, chunk
                    sums(lane) = sums(lane) + factor(skip + j + lane) * b(j + lane)
                end do
            end do
            z(k) = (sums(1) + sums(3)) + (sums(2) + sums(4))
            skip = skip + whole_chunks(k)
        end do
        call times_transpose(length, factor, z, b)
    end subroutine regress

    !> b = W^T z, for the leading `length` rows of W.
    pure subroutine times_transpose(length, factor, z, b)
        integer, intent(in) :: length
        real(dp), intent(in) :: factor(packed(length)), z(length)
        real(dp), intent(out) :: b(whole_chunks(length))

        real(dp) :: sums(chunk)
        integer :: skip, j, k, lane

        do j = 0, length - 1, chunk
            sums = 0
            skip = packed(j) + j
            !GCC$ unroll 1
            do k = j + 1, length
                !$omp simd
                do lane = 1, chunk
                    sums(lane) = sums(lane) + factor(skip + lane) * z(k)
                end do
                skip = skip + whole_chunks(k)
            end do
            b(j + 1:j + chunk) = sums
        end do
    end subroutine times_transpose

    !> |y - X b|^2.
    pure real(dp) function squared_residual(members, x, length, entries, y, b) result(total)
        integer, intent(in) :: members, length, entries(length)
        real(dp), contiguous, intent(in) :: x(:, 0:)
        real(dp), intent(in) :: y(members), b(length)

        real(dp) :: residual(2 * chunk)
        integer :: j, k, lane

        total = 0
        do j = 0, members - 1, 2 * chunk
            residual = y(j + 1:j + 2 * chunk)
            !GCC$ unroll 1
            do k = 1, length
                !$omp simd
                do lane = 1, 2 * chunk
                    residual(lane) = residual(lane) - b(k) * x(j + lane, entries(k))
                end do
            end do
            total = total + sum(residual**2)
        end do
    end function squared_residual

    pure integer function whole_chunks(k)
        integer, intent(in) :: k

        whole_chunks = iand(k + chunk - 1, -chunk)
    end function whole_chunks

end module pyda_prefix_fit
