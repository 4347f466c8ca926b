!> Track Lorenz-96 with a cycling LETKF of 10 members, observing every point of the ring.
program filter
    use, intrinsic :: iso_fortran_env, only: dp => real64, int64
    use pyda, only: pyda_inflate, pyda_letkf_cartesian, pyda_lorenz96_advance, pyda_moments, &
                    pyda_status_message, pyda_success
    implicit none (type, external)

    integer, parameter :: n = 40, members = 10, cycles = 20
    real(dp), parameter :: dt = 0.05_dp, forcing = 8, error = 0.5_dp
    real(dp) :: truth(n), ensemble(n, members), predicted(n, members), points(1, n)
    real(dp) :: values(n), variances(n), mean(n), spread(n)
    integer(int64) :: seed = 1
    integer :: i, time, status

    points(1, :) = [(i, i = 1, n)]
    variances = error**2
    truth = 2 + 3 * normals()
    mean = truth + normals()
    do i = 1, members
        ensemble(:, i) = mean + normals()
    end do

    do time = 1, cycles
        call pyda_lorenz96_advance(truth, dt, 1, forcing, status)
        call check(status)
        values = truth + error * normals()

        call pyda_lorenz96_advance(ensemble, dt, 1, forcing, status)
        call check(status)
        call pyda_inflate(ensemble, 1.05_dp, status)
        call check(status)
        predicted = ensemble  ! your observation operator goes here
        call pyda_letkf_cartesian(ensemble, predicted, values, variances, points, points, &
                                  cutoff=8.0_dp, period=[real(n, dp)], status=status)
        call check(status)

        call pyda_moments(ensemble, mean, spread, status)
        call check(status)
        print "(a, i2, 2(a, f17.15))", "cycle ", time, "  error ", rms(mean - truth), &
            "  spread ", rms(spread)
    end do
    print "(a, *(1x, g0))", "mean", mean

contains

    subroutine check(status)
        integer, intent(in) :: status

        if (status /= pyda_success) error stop pyda_status_message(status)
    end subroutine check

    real(dp) function rms(x)
        real(dp), intent(in) :: x(:)

        rms = sqrt(sum(x**2) / size(x))
    end function rms

    !> Sums of 12 uniform draws: nearly normal, and the same in any language.
    function normals() result(draws)
        real(dp) :: draws(n)

        integer :: j, k

        draws = -6
        do j = 1, n
            do k = 1, 12
                seed = mod(48271 * seed, 2147483647_int64)
                draws(j) = draws(j) + seed / 2147483647.0_dp
            end do
        end do
    end function normals

end program filter
